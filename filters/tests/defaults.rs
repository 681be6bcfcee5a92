//! What the default rules let through, and what they stop.

use ubidata_filters::{Filters, Reason, Verdict};
use ubidata_traces::{Action, Event, Process, Timestamp};

fn read(program: &str, path: impl AsRef<[u8]>) -> Event {
    let process = Some(Process { pid: 1, program: program.into() });
    Event { time: Timestamp(0), action: Action::Read, path: path.as_ref().into(), size_bytes: None, process }
}

fn judge(event: &Event) -> Verdict {
    Filters::defaults().judge(event)
}

#[test]
fn the_users_own_files_count() {
    for path in [
        "usr/notes.txt",
        "src/main.rs",
        "tmp/draft.md",
        "src/cache/lru.c",
        ".bashrc",
        "app/.git/index",
        "app/Cargo.lock",
        "old.tmp/report.odt",
        "/home/ann/usr/x",
        "/var/home/ann/x",
        "/run/media/ann/stick/x",
        "/srv/data/x",
    ] {
        assert_eq!(judge(&read("cat", path)), Verdict::Counts, "{path}");
    }
}

#[test]
fn system_and_cache_folders_do_not() {
    for path in [".cache/a/b", ".local/share/Trash/files/x", "/home/ann/.cache/x", "/usr/lib/libc.so", "/tmp/x"] {
        assert!(matches!(judge(&read("cat", path)), Verdict::Excluded(Reason::Location { .. })), "{path}");
    }
}

#[test]
fn temporary_names_do_not() {
    for path in ["d/.a.txt.swp", ".a.swo", "a~", "#a#", "d/.~lock.a.odt#", ".git/index.lock", "a.tmp", "film.part"] {
        assert!(matches!(judge(&read("vim", path)), Verdict::Excluded(Reason::Extension { .. })), "{path}");
    }
}

#[test]
fn tools_that_do_the_users_work_count() {
    for program in ["cat", "vim", "emacs", "code", "bash", "dash", "gcc", "cc1", "rustc", "make", "git", ""] {
        assert_eq!(judge(&read(program, "a.c")), Verdict::Counts, "{program}");
    }
    assert_eq!(judge(&Event { process: None, ..read("grep", "a.c") }), Verdict::Counts);
}

#[test]
fn tools_that_open_everything_do_not() {
    for program in ["grep", "find", "rg", "tracker-miner-fs-3", "evince-thumbnailer", "restic", "baloo_file (deleted)"]
    {
        let verdict = judge(&read(program, "Cargo.lock"));
        assert!(matches!(verdict, Verdict::Excluded(Reason::Program { .. })), "{program}");
    }
}

#[test]
fn a_rename_is_judged_by_its_new_name() {
    let rename = |from, to: &str| judge(&Event { action: Action::Rename { to: to.into() }, ..read("vim", from) });
    assert_eq!(rename("a.tmp", "a"), Verdict::Counts);
    assert_ne!(rename("a", "a~"), Verdict::Counts);
}

#[test]
fn names_need_not_be_text() {
    assert_eq!(judge(&read("cat", b"caf\xe9/\n")), Verdict::Counts);
    assert_ne!(judge(&read("cat", b"caf\xe9\n.tmp")), Verdict::Counts);
    assert_ne!(judge(&read("cat", b".cache/\xff\n/x")), Verdict::Counts);
}

#[test]
fn a_reason_reads_as_plain_words() {
    let Verdict::Excluded(reason) = judge(&read("grep", "a")) else { panic!("grep counts") };
    assert_eq!(reason.to_string(), "it was opened by a search, indexing, thumbnail or backup tool (rule `grep`)");
}
