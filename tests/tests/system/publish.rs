//! Files outside the mount: `publish` and `import`.

mod originals;
mod watch;

use std::fs;

use serde_json::Value;
use ubidata_tests::{Device, KIB, MIB, Server, World, noise, pair, sync, wait_for};

/// The desktop has published `out/plan`, which holds `one`. The laptop has imported it into the mount, as `plan`.
fn with_a_plan() -> (Server, Device, Device) {
    let (server, desktop, laptop) = pair(&[]);
    let uri = desktop
        .sh("mkdir ../out; echo one > ../out/plan; chmod 640 ../out/plan; m-mem publish ../out/plan; m-mem sync >&2");
    laptop.sh(&format!("m-mem import {uri}; m-mem sync"));
    (server, desktop, laptop)
}

/// Where a file of the desktop's shows in the mount.
fn copy_of(world: &World, file: &str) -> String {
    format!("Published/desktop{}", world.path(file).display())
}

#[track_caller]
fn await_text(world: &World, file: &str, text: &str) {
    wait_for(&format!("{file} holds {text:?}"), || {
        fs::read(world.path(file)).is_ok_and(|found| found == text.as_bytes())
    });
}

fn listed(device: &Device, field: &str) -> Vec<String> {
    let text = |file: &Value| file[field].as_str().unwrap().to_owned();
    device.json(&["published"])["files"].as_array().unwrap().iter().map(text).collect()
}

#[test]
fn edits_flow_between_the_original_its_copy_and_imports_inside_and_outside() {
    let (server, desktop, laptop) = with_a_plan();
    let (world, copy) = (&server.world, copy_of(&server.world, "out/plan"));
    laptop.sh(&format!("mkdir ../far; m-mem import ubidata://ada/{copy} ../far"));
    let places = ["out/plan", "laptop/plan", "far/plan", &format!("laptop/{copy}"), &format!("desktop/{copy}")];
    let mut text = String::from("one\n");
    for (turn, place) in places.iter().enumerate() {
        for save in [format!("echo {turn} >> {place}"), format!("sed -i '$a{turn}' {place}")] {
            world.sh(&save);
            text += &format!("{turn}\n");
            places.iter().for_each(|place| await_text(world, place, &text));
        }
    }
    sync([&laptop, &desktop, &laptop]);
    assert_eq!(world.sh("stat -c %a out/plan far/plan; ls -A out far"), "640\n640\nfar:\nplan\n\nout:\nplan");
    assert_eq!([desktop.status().conflicts, laptop.status().conflicts], [0, 0]);
    assert_eq!(
        (listed(&desktop, "role"), listed(&laptop, "state")),
        (vec!["published".into()], vec!["in-step".into(); 2])
    );
}

#[test]
fn a_published_file_has_a_history_and_our_own_writes_add_nothing_to_it() {
    let (server, desktop, laptop) = with_a_plan();
    let copy = copy_of(&server.world, "out/plan");
    laptop.sh("echo two > plan; m-mem sync");
    sync([&desktop, &laptop, &desktop]);
    assert_eq!(desktop.json(&["history", &format!("desktop/{copy}")]).as_array().unwrap().len(), 2);
    desktop.sh(&format!("m-mem restore {copy}"));
    await_text(&server.world, "out/plan", "one\n");
}

#[test]
fn edits_travel_as_deltas_both_ways() {
    let server = Server::start(&World::new());
    let ((desktop, near), (laptop, far)) =
        (server.metered_device("desktop", &[]), server.metered_device("laptop", &[]));
    fs::write(server.world.path("disk"), noise(1, 6 * MIB)).unwrap();
    let uri = desktop.sh("m-mem publish ../disk; m-mem sync >&2");
    laptop.sh(&format!("m-mem import {uri} ../image; m-mem sync"));
    for (file, writer, reader) in [("disk", &desktop, &laptop), ("image", &laptop, &desktop)] {
        near.take();
        far.take();
        server.world.sh(&format!("printf {file} | dd of={file} bs=1 seek=3000000 conv=notrunc"));
        sync([writer, reader]);
        server.world.sh("cmp disk image");
        assert!([near.take(), far.take()].iter().all(|traffic| traffic.up + traffic.down < 32 * KIB));
    }
}

#[test]
fn edits_on_both_sides_are_a_conflict_also_with_the_daemon_down() {
    for is_down in [false, true] {
        let (server, mut desktop, laptop) = with_a_plan();
        drop(if is_down { desktop.unmount() } else { desktop.run(&["offline"]) });
        server.world.sh("echo mine > out/plan");
        laptop.sh("echo theirs > plan; m-mem sync");
        if is_down {
            desktop.remount()
        } else {
            drop(desktop.run(&["online"]))
        }
        sync([&desktop, &desktop, &laptop]);
        assert_eq!(laptop.sh("grep -rh '' Published | sort"), "mine\ntheirs");
        assert_eq!(desktop.status().conflicts, 1);
        await_text(&server.world, "out/plan", "theirs\n");
    }
}

#[test]
fn an_edit_of_the_copy_and_of_the_original_on_one_device_are_both_kept() {
    let (server, desktop, _laptop) = with_a_plan();
    let copy = copy_of(&server.world, "out/plan");
    // Each is held open, so neither is taken before the other is written.
    desktop.sh(&format!("exec 3>>../out/plan 4>>{copy}; echo outside >&3; echo inside >&4"));
    wait_for("both are kept", || {
        sync([&desktop]);
        desktop.try_sh("grep -rhv one Published | sort | paste -sd,").stdout.trim() == "inside,outside"
    });
    await_text(&server.world, "out/plan", "one\ninside\n");
    sync([&desktop]);
    assert_eq!(desktop.status().conflicts, 1);
}

#[test]
fn unpublish_leaves_every_file_and_clears_the_mount() {
    let (server, desktop, laptop) = with_a_plan();
    desktop.sh("m-mem unpublish ../out/plan; echo later >> ../out/plan; m-mem sync");
    laptop.sh("m-mem sync; echo more >> plan; m-mem sync");
    sync([&desktop]);
    assert_eq!(desktop.sh("ls; cat ../out/plan plan"), "plan\none\nlater\none\nmore");
    assert_eq!(listed(&laptop, "state"), ["copy-deleted"]);
    desktop.try_sh("m-mem unpublish ../out/plan").fails(1, &["not published"]);
    laptop.sh("m-mem unpublish plan; test -f plan");
    assert!(server.world.sh("m-mem --state laptop.state published").contains("Nothing is published"));
}

#[test]
fn what_cannot_be_published_or_imported_says_why_and_changes_nothing() {
    let (server, desktop, laptop) = with_a_plan();
    let uri = format!("ubidata://ada/{}", copy_of(&server.world, "out/plan"));
    server.world.sh("mkfifo pipe; echo other > taken");
    for (command, words) in [
        ("publish ../nothing", "no such file"),
        ("publish ../out", "not a plain file"),
        ("publish ../pipe", "not a plain file"),
        ("publish ../laptop.state/membership.xml", "state folder"),
        ("import plan.txt", "ubidata://USER/PATH"),
        ("import ubidata://ada/a/%2E%2E/b", "ubidata://USER/PATH"),
        ("import ubidata://bob/plan", "bob's"),
        ("import ubidata://ada/nothing", "no such file"),
        ("import ubidata://ada/Published ..", "not a plain file"),
        (&format!("import {uri} ../taken"), "another file is there"),
        (&format!("import {uri} ../no/folder"), "does not exist"),
        (&format!("import {uri} ../laptop.state/x"), "state folder"),
    ] {
        laptop.try_sh(&format!("m-mem {command}")).fails(1, &[words]);
    }
    assert_eq!((listed(&laptop, "role").len(), server.world.sh("cat taken")), (1, "other".into()));

    let odd = desktop.sh(r"printf x > ../$'a b%\xff\e[m'; m-mem publish ../a\ b*; m-mem sync >&2");
    laptop.sh(&format!(r"m-mem import {odd}; test -f $'a b%\xff\e[m'"));
    assert!(!laptop.run(&["published"]).contains('\x1b'));
    assert_eq!(laptop.sh("m-mem publish plan"), "ubidata://ada/plan");
}
