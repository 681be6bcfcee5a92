//! Real programs, living in the mount.

use ubidata_tests::{KIB, MIB, Server, World, apart, noise, pair, sync};

const GIT: &str = "export GIT_{AUTHOR,COMMITTER}_{NAME,EMAIL}=test@example.org";

#[test]
fn p1_each_way_that_vim_saves_is_a_new_version_sent_as_a_delta() {
    let server = Server::start(&World::new());
    let ((desktop, proxy), laptop) = (server.metered_device("desktop", &[]), server.device("laptop", &[]));
    desktop.sh("head -c 300K /dev/urandom | base64 > f.txt; m-mem sync");
    for (turn, settings) in
        ["backupcopy=no", "backupcopy=yes", "nowritebackup", "backup backupcopy=no"].iter().enumerate()
    {
        proxy.take();
        desktop.sh(&format!(
            "vim -Nesu NONE -i NONE -c 'set backupskip= {settings}' -c '99s/.*/turn {turn}/' -c wq f.txt; m-mem sync"
        ));
        let traffic = proxy.take();
        assert!(traffic.up < 16 * KIB, "{settings}: {traffic:?}");
        sync([&laptop]);
        assert!(laptop.shows("f.txt", desktop.read("f.txt")));
    }
    let history = desktop.json(&["history", "desktop/f.txt"]);
    let sizes: Vec<u64> = history.as_array().unwrap().iter().map(|past| past["size"].as_u64().unwrap()).collect();
    assert!(sizes.len() == 5 && !sizes.contains(&0), "{history}");
}

#[test]
fn p4_both_devices_commit_offline_and_one_runs_git_gc() {
    let setup = format!("{GIT}; git init -qb main r; cd r; echo 1 > f; git add f; git commit -qm base");
    let commit =
        |name| format!("{GIT}; cd r; for i in 1 2; do echo $i > {name}; git add {name}; git commit -qm {name}$i; done");
    for (first, second) in [("git gc -q", "true"), ("true", "git gc -q"), ("true", "true")] {
        let (_server, desktop, laptop) =
            apart(&setup, &format!("{}; {first}", commit("d")), &format!("{}; {second}", commit("l")));
        for device in [&desktop, &laptop] {
            let log = device
                .sh("cd r; git fsck --full >&2; git status >&2; git log --all --format=%s | sort | paste -sd ' '");
            assert_eq!(log, "base d1 d2 l1 l2", "with `{first}` on the first and `{second}` on the second");
        }
    }
}

#[test]
fn p5_a_database_that_stays_open_is_sound_whenever_another_device_looks() {
    let (server, desktop, laptop) = pair(&[]);
    let db = rusqlite::Connection::open(desktop.path("db")).unwrap();
    db.execute_batch("PRAGMA journal_mode = WAL; PRAGMA wal_autocheckpoint = 70; CREATE TABLE t (x)").unwrap();
    for round in 1..=6 {
        (0..25).for_each(|_| db.execute_batch("INSERT INTO t VALUES (randomblob(3000))").unwrap());
        sync([&desktop, &laptop]);
        assert_eq!(laptop.snapshot().paths(), ["db", "db-wal"]);
        let copy = "rm -rf copy; cp -r laptop copy; sqlite3 copy/db 'PRAGMA integrity_check; SELECT count(*) FROM t'";
        assert_eq!(server.world.sh(copy), format!("ok\n{}", 25 * round));
    }
}

#[test]
fn p5_each_row_from_two_devices_is_in_the_winner_or_its_copy() {
    // The shell is killed after its commit, so the row is only in the log.
    let insert = |row, clean| {
        let end = if clean { "" } else { "'.system kill -9 $PPID' || true; rm x.db-shm" };
        format!("sqlite3 x.db \"INSERT INTO t VALUES ('{row}')\" {end}")
    };
    for (mode, first_clean, second_clean) in
        [("wal", true, false), ("wal", false, true), ("wal", false, false), ("delete", true, true)]
    {
        let setup = format!("sqlite3 x.db 'PRAGMA journal_mode = {mode}; CREATE TABLE t (x)'");
        let (_server, desktop, laptop) = apart(&setup, &insert("D", first_clean), &insert("L", second_clean));
        for device in [&desktop, &laptop] {
            let rows = device.sh("m-mem offline >&2; for db in x.db x.conflict-*.db; do sqlite3 $db 'PRAGMA integrity_check; SELECT x FROM t'; done");
            assert_eq!(rows, "ok\nD\nok\nL", "{mode}, {first_clean}, {second_clean}");
        }
    }
}

#[test]
fn a_c_project_builds_runs_and_is_up_to_date_on_the_other_device() {
    let (_server, desktop, laptop) = pair(&[]);
    desktop.write("p/Makefile", "hello: main.o lib.a\n\tcc -o $@ $^\nlib.a: word.o\n\tar rcs $@ $^\n");
    desktop.write("p/main.c", "#include <stdio.h>\nconst char *word(void);\nint main(void) { puts(word()); }\n");
    desktop.write("p/word.c", "const char *word(void) { return \"one\"; }\n");
    assert_eq!(desktop.sh("cd p; make -sj2; ./hello"), "one");
    sync([&desktop, &laptop]);
    assert_eq!(laptop.sh("cd p; make -q; ./hello; sed -i s/one/two/ word.c; make -s; ./hello"), "one\ntwo");
}

#[test]
fn a_tree_ten_times_the_budget_moves_in_with_cp_rsync_or_tar() {
    let (server, desktop, laptop) = pair(&["--budget", "1MiB"]);
    server.world.sh("mkdir -p tree/a/b; cd tree; ln -s a link; echo x > one; ln one a/two; mkdir -m 555 closed");
    (0..40).for_each(|i| std::fs::write(server.world.path(&format!("tree/a/b/{i}")), noise(i, 200 * KIB)).unwrap());
    std::fs::write(server.world.path("tree/big"), noise(99, 3 * MIB)).unwrap();
    laptop.sh(
        "cp -a ../tree cp; rsync -aH ../tree/ rsync; mkdir tar; tar cH posix -C ../tree . | tar xp -C tar; m-mem sync",
    );
    ubidata_tests::wait_for("the hoard is back within its budget", || laptop.status().hoard_bytes <= MIB);
    sync([&desktop]);
    for device in [&desktop, &laptop] {
        assert_eq!(device.sh("for copy in cp rsync tar; do rsync -aHcni --delete ../tree/ $copy; done"), "");
    }
}
