//! The mount as the home folder itself.

use ubidata_tests::World;

#[test]
fn commands_find_the_state_of_a_mounted_home_by_themselves() {
    let world = World::new();
    world.run(&["m-mem", "mount", "home"]).fails(1, &["inside the mount", "--state"]);
    world.sh("mkdir state; echo '*.tmp' > state/local-only; m-mem --state state mount ~");
    let states = world.sh("cd; mkdir -p .config .local/share; git config --global user.name test; touch a.tmp
        m-mem sync >&2; m-mem evict .gitconfig >&2; git config user.name; m-mem ls a.tmp; m-mem check >&2");
    assert!(states.starts_with("test\nlocal"), "{states}");
    world.sh(
        "m-mem unmount; test -z \"$(ls -A ~)\"; M_MEM_STATE=state m-mem mount ~; test -e ~/.gitconfig; m-mem unmount",
    );
}
