//! Nothing needs root: an ordinary user mounts through `fusermount3`.

use nix::unistd::Uid;
use ubidata_tests::World;

const WORK: &str = r#"
    test "$(id -u)" != 0
    export HOME=$PWD/home
    ./m-mem mount home/UbiData >&2
    echo hello > home/UbiData/note
    ./m-mem sync >&2
    ./m-mem evict home/UbiData/note >&2
    test -O home/UbiData/note
    cat home/UbiData/note
    ./m-mem unmount >&2
    ls -A home/UbiData"#;

/// Build machines keep /dev/fuse for root. The user gets a node as desktops have it, and the real one is left alone.
const AS_NOBODY: &str = "
    mkdir dev; mount -t tmpfs tmpfs dev; mknod -m 666 dev/fuse c 10 229; mount --bind dev/fuse /dev/fuse
    chown 65534:65534 home
    setpriv --reuid 65534 --regid 65534 --clear-groups bash -euo pipefail work.sh";

#[test]
fn an_ordinary_user_mounts_works_and_unmounts() {
    let world = World::new();
    // The build folder may be closed to that user.
    world.sh("install -m 755 \"$(command -v m-mem)\" .");
    let outcome = if Uid::effective().is_root() {
        std::fs::write(world.path("work.sh"), WORK).unwrap();
        world.try_sh_with_own_mounts(&format!("chmod 644 work.sh{AS_NOBODY}"))
    } else {
        world.try_sh(WORK)
    };
    assert_eq!(outcome.succeeds(), "hello");
}
