//! What is recorded reads back, within its bound and after a crash.

use std::fs::{self, File, Permissions};
use std::io::ErrorKind;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use proptest::prelude::*;
use tempfile::tempdir;
use ubidata_traces::{Action, Event, Process, Reader, Record, Recorder, Timestamp};

const ROOMY: u64 = 1 << 20;

fn event(time: i64) -> Event {
    Event { time: Timestamp(time), action: Action::Write, path: b"a/b".into(), size_bytes: Some(5), process: None }
}

fn record(path: &Path, max_bytes: u64, events: impl IntoIterator<Item = Event>) {
    let mut recorder = Recorder::open(path, max_bytes).unwrap();
    events.into_iter().for_each(|event| recorder.record(&event).unwrap());
    recorder.flush().unwrap();
}

fn read(path: &Path) -> Vec<Record> {
    Reader::new(File::open(path).unwrap()).unwrap().map(Result::unwrap).collect()
}

fn any_event() -> impl Strategy<Value = Event> {
    let name = any::<Vec<u8>>;
    let rename = name().prop_map(|to| Action::Rename { to });
    let action = prop_oneof![Just(Action::Read), Just(Action::Write), Just(Action::Delete), rename];
    let process = prop::option::of((any::<u32>(), name()).prop_map(|(pid, program)| Process { pid, program }));
    (any::<i64>().prop_map(Timestamp), action, name(), any::<Option<u64>>(), process)
        .prop_map(|(time, action, path, size_bytes, process)| Event { time, action, path, size_bytes, process })
}

proptest! {
    #[test]
    fn any_event_reads_back(events in prop::collection::vec(any_event(), 0..8)) {
        let folder = tempdir().unwrap();
        let path = folder.path().join("trace");
        record(&path, ROOMY, events.clone());
        prop_assert_eq!(read(&path), events.into_iter().map(Record::Event).collect::<Vec<_>>());
    }
}

#[test]
fn keeps_the_newest_events_privately_within_the_bound() {
    let folder = tempdir().unwrap();
    let path = folder.path().join("trace");
    File::create(&path).unwrap().set_permissions(Permissions::from_mode(0o644)).unwrap();
    for run in 0..10 {
        record(&path, 1000, (run * 30..run * 30 + 30).map(event));
        let files: Vec<_> = fs::read_dir(&folder).unwrap().map(|entry| entry.unwrap().metadata().unwrap()).collect();
        assert!(files.iter().map(|file| file.len()).sum::<u64>() <= 1000);
        assert!(files.iter().all(|file| file.permissions().mode() & 0o777 == 0o600));
    }
    let kept = [read(&Recorder::older_path(&path)), read(&path)].concat();
    assert!(kept.len() > 20);
    assert_eq!(kept, (300 - kept.len() as i64..300).map(event).map(Record::Event).collect::<Vec<_>>());
}

#[test]
fn a_cut_anywhere_invents_no_event_and_spoils_no_later_one() {
    let folder = tempdir().unwrap();
    let path = folder.path().join("trace");
    let last = Event { action: Action::Rename { to: b"c\"d\xff".into() }, ..event(1) };
    record(&path, ROOMY, [last.clone()]);
    let whole = fs::read(&path).unwrap();
    for length in 0..whole.len() {
        fs::write(&path, &whole[..length]).unwrap();
        record(&path, ROOMY, [event(2)]);
        let mut records = read(&path);
        assert_eq!(records.pop(), Some(Record::Event(event(2))));
        match &records[..] {
            [] => assert!(length <= "ubidata-trace 1\n".len()),
            [Record::Event(event)] => assert_eq!(event, &last),
            [Record::Unreadable(unreadable)] => assert_eq!(unreadable.line, 2),
            other => panic!("{other:?}"),
        }
    }
}

#[test]
fn another_versions_trace_is_set_aside() {
    let folder = tempdir().unwrap();
    let path = folder.path().join("trace");
    fs::write(&path, "ubidata-trace 2\n").unwrap();
    record(&path, ROOMY, [event(1)]);
    assert_eq!(read(&path), [Record::Event(event(1))]);
    assert_eq!(fs::read(Recorder::older_path(&path)).unwrap(), b"ubidata-trace 2\n");
}

#[test]
fn an_overlong_event_is_refused_and_recording_goes_on() {
    let folder = tempdir().unwrap();
    let path = folder.path().join("trace");
    let mut recorder = Recorder::open(&path, ROOMY).unwrap();
    let error = recorder.record(&Event { path: vec![b'x'; 100_000], ..event(1) }).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::InvalidInput);
    recorder.record(&event(2)).unwrap();
    drop(recorder);
    assert_eq!(read(&path), [Record::Event(event(2))]);
}
