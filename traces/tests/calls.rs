//! Traces of system calls: SEER in both forms, and strace.

use proptest::prelude::*;
use ubidata_traces::{Action, Event, Reader, Record};

const SEER: &str = r#"0 RESTART (scratch) at 900 Thu Jan  1 00:15:00 1970
28 UID 1 PID 7 ?? A 901.000000 chdir("/home/ann") = 0
64 UID 1 PID 8 ?? A 902.000000 fork(7) = 0
92 UID 1 PID 8 ?? B 903.000000 execve("/opt/my ed") = 0
128 UID 1 PID 8 /opt/my ed A 904.000000 execve("") = 0
156 UID 1 PID 8 /opt/my ed A 905.000000 open("../bo/a", b
c", O_RDONLY, 12) = 0
204 UID 1 PID 8 /opt/my ed A 906.000000 open("none", O_RDONLY, 0) = -1 (2)
244 UID 1 PID 8 /opt/my ed AS 907.000000 open("t", O_CREAT|O_WRONLY) = 4
276 UID 1 PID 8 /opt/my ed A 908.000000 rename("t", "u") = 0
308 UID 1 PID 7 ?? A 909.000000 unlink("u") = 0
"#;

const STRACE: &str = r#"7 23:59:58.1 chdir("/home/ann") = 0
7 23:59:58.2 openat(AT_FDCWD, "docs", O_RDONLY|O_DIRECTORY) = 5
7 23:59:58.3 vfork( <unfinished ...>
8 23:59:58.4 execve("/bin/ed", ["ed"], 0x1 /* 9 vars */) = 0
7 23:59:58.5 <... vfork resumed>)    = 8
8 23:59:59.1 openat(5, "caf\303\251 \") = 1", O_RDONLY <unfinished ...>
7 23:59:59.2 open("none", O_RDONLY) = -1 ENOENT (No such file or directory)
8 00:00:00.1 <... openat resumed>) = 3
8 00:00:01.1 renameat2(AT_FDCWD</srv>, "t", 5</a\76>, "u", 0) = 0
8 00:00:01.2 +++ exited with 0 +++
7 00:00:01.3 --- SIGCHLD {si_signo=SIGCHLD} ---
7 00:00:02.1 openat(AT_FDCWD, "./w", O_WRONLY|O_CREAT, 0666) = 3</home/ann/w = 2>
"#;

const STRACE_ON_STDERR: &str = r#"chdir("/a") = 0
clone(child_stack=NULL, flags=SIGCHLDstrace: Process 8 attached
, child_tidptr=0x1) = 8
[pid     7] chdir("b") = 0
[pid     8] unlink("x") = 0
[pid     8] +++ exited with 0 +++
unlink("y") = 0
"#;

/// The records of `SEER`.
fn seer_binary(version: u8) -> Vec<u8> {
    let mut trace = Vec::new();
    let mut time = 899_i32;
    let mut record = |code: u8, flags: u16, pid: u16, result: i32, paths: &[&str], numbers: &[i32]| {
        time += 1;
        let mut arguments = Vec::new();
        for path in paths {
            arguments.extend(path.bytes());
            arguments.resize((arguments.len() + 1).next_multiple_of(4), 0);
        }
        arguments.extend(numbers.iter().flat_map(|number| number.to_le_bytes()));
        trace.extend([code, if flags == 4 { version } else { 0 }]);
        trace.extend([flags, arguments.len() as u16 / 4, 1, pid, 0].into_iter().flat_map(u16::to_le_bytes));
        trace.extend([result, time, 0].into_iter().take(if version == 0 { 1 } else { 3 }).flat_map(i32::to_le_bytes));
        trace.extend(arguments);
    };
    record(0, 4, 0, 0, &[], &[900]);
    record(12, 2, 7, 0, &["/home/ann"], &[]);
    record(2, 2, 8, 0, &[], &[7]);
    record(59, 1, 8, 0, &["/opt/my ed"], &[]);
    record(59, 2, 8, 0, &[""], &[]);
    record(5, 2, 8, 0, &["../bo/a\", b\nc"], &[0, 12]);
    record(5, 2, 8, -1, &["none"], &[0, 0]);
    record(5, 0x22, 8, 4, &["t"], &[0x201]);
    record(128, 2, 8, 0, &["t", "u"], &[]);
    record(10, 2, 7, 0, &["u"], &[]);
    trace
}

/// A line for each record that is yielded, and the number of the others.
fn outline(trace: impl AsRef<[u8]>) -> (Vec<String>, u64) {
    let describe = |record| match record {
        Record::Unreadable(unreadable) => unreadable.to_string(),
        Record::Event(Event { time, action, path, process, .. }) => {
            let action = match action {
                Action::Rename { to } => format!("Rename to {}", String::from_utf8_lossy(&to)),
                other => format!("{other:?}"),
            };
            let program = process.unwrap().program;
            format!("{} [{}] {action} {}", time.0, program.escape_ascii(), String::from_utf8_lossy(&path))
        }
    };
    let mut reader = Reader::new(trace.as_ref()).unwrap();
    (reader.by_ref().map(Result::unwrap).map(describe).collect(), reader.passed_over())
}

#[test]
fn seer_follows_fork_exec_and_chdir() {
    let expected = [
        "904 [my ed] Read /opt/my ed",
        "905 [my ed] Read /home/bo/a\", b\nc",
        "907 [my ed] Write /home/ann/t",
        "908 [my ed] Rename to /home/ann/u /home/ann/t",
        "909 [] Delete /home/ann/u",
    ];
    let expected = (expected.map(String::from).to_vec(), 5);
    assert_eq!(outline(SEER), expected);
    assert_eq!(outline(seer_binary(1)), expected);
    assert_eq!(outline(seer_binary(3)), expected);
    assert_eq!(outline(seer_binary(0)).0[2], "900 [my ed] Write /home/ann/t");
}

#[test]
fn strace_follows_halved_calls_descriptors_and_midnight() {
    let expected = [
        "86398 [ed] Read /bin/ed",
        "86400 [ed] Read /home/ann/docs/café \") = 1",
        "86401 [ed] Rename to /a>/u /srv/t",
        "86402 [] Write /home/ann/w",
    ];
    assert_eq!(outline(STRACE), (expected.map(String::from).to_vec(), 8));
    assert_eq!(outline(STRACE_ON_STDERR).0, ["0 [] Delete /a/x", "0 [] Delete /a/b/y"]);
}

#[test]
fn windows_editors_change_nothing() {
    for clean in [SEER, STRACE, STRACE_ON_STDERR] {
        let saved = format!("\u{feff}{}", clean.replace('\n', "\r\n"));
        assert_eq!(outline(saved.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>()), outline(clean));
    }
}

#[test]
fn damage_has_its_line_and_cause() {
    let last = |trace: &[u8]| outline(trace).0.pop().unwrap();
    assert_eq!(last(&SEER.as_bytes()[..SEER.len() - 8]), "line 11: the record ends before its result");
    assert_eq!(last(&STRACE.as_bytes()[..STRACE.len() - 30]), "line 12: the record ends before its result");
    let mut binary = seer_binary(3);
    assert_eq!(last(&binary[..binary.len() - 1]), "line 10: the file is cut short here, and the rest is lost");
    binary[28 + 5] = 0xff;
    assert_eq!(last(&binary), "line 2: the binary record at byte 28 is damaged, and the rest is lost");
}

#[test]
fn a_title_changes_no_process_id() {
    let events = |trace: &str| -> Vec<_> {
        Reader::new(trace.as_bytes()).unwrap().flatten().filter(|record| matches!(record, Record::Event(_))).collect()
    };
    assert_eq!(events(&format!("Monday's build\n{STRACE}")), events(STRACE));
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(2000))]

    #[test]
    fn mutations_never_panic_or_reach_the_terminal(
        mut trace in prop::sample::select(vec![
            SEER.into(), STRACE.into(), STRACE_ON_STDERR.into(), seer_binary(0), seer_binary(3),
        ]),
        edits in prop::collection::vec(any::<(prop::sample::Index, prop::sample::Index, u8, u8)>(), 1..8),
    ) {
        for (at, from, kind, byte) in edits {
            let (at, from) = (at.index(trace.len()), from.index(trace.len()));
            let piece = trace[from..].iter().take(usize::from(byte % 32)).copied().collect::<Vec<_>>();
            match kind % 3 {
                0 => trace[at] = byte,
                1 => drop(trace.splice(at..at, piece)),
                _ => drop(trace.drain(at..trace.len().min(at + piece.len()))),
            }
        }
        for record in Reader::new(&trace[..]).into_iter().flatten().flatten() {
            if let Record::Unreadable(unreadable) = record {
                prop_assert!(!unreadable.to_string().contains(char::is_control));
            }
        }
    }
}
