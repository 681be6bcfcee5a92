//! Traces as they are compressed, saved by other tools, and damaged.

use std::io::Write;

use proptest::prelude::*;
use ubidata_traces::{Cause, ReadError, Reader, Record, Unreadable};

const KEYS: &str = "1\n22\n1\n";
const MOUNT: &str = "ubidata-trace 1\n5\tread\t9\t7\t\"cat\"\t\"é🦀\"\n6\tdelete\t-\t-\t-\t\"b\"\n";

fn read(bytes: impl AsRef<[u8]>) -> Result<Vec<Record>, ReadError> {
    Reader::new(bytes.as_ref())?.collect()
}

/// Each record's path, or what was wrong with it.
fn outline(bytes: impl AsRef<[u8]>) -> Vec<String> {
    let describe = |record| match record {
        Record::Event(event) => String::from_utf8(event.path).unwrap(),
        Record::Unreadable(unreadable) => unreadable.to_string(),
    };
    read(bytes).unwrap().into_iter().map(describe).collect()
}

fn gzip(text: &str) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(text.as_bytes()).unwrap();
    encoder.finish().unwrap()
}

#[test]
fn keys_are_numbers_or_names() {
    assert_eq!(outline("1\n\n*\n 007 \n7"), ["1", "7", "7"]);
    assert_eq!(outline("a\nsrc/b.c\nmy notes\n"), ["a", "src/b.c", "my notes"]);
    assert_eq!(read("").unwrap(), []);
}

#[test]
fn however_it_was_saved_a_trace_reads_the_same() {
    for clean in [KEYS, MOUNT] {
        let marked = format!("\u{feff}{clean}");
        let (first, rest) = clean.split_at(3);
        for saved in [
            gzip(clean),
            [gzip(first), gzip(rest)].concat(),
            zstd::encode_all(clean.as_bytes(), 0).unwrap(),
            clean.replace('\n', "\r\n").into(),
            clean.replace('\n', "\r").into(),
            clean.replace('\n', " \n\n").into(),
            clean.trim_end().into(),
            marked.clone().into(),
            marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            marked.encode_utf16().flat_map(u16::to_be_bytes).collect(),
            clean.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        ] {
            assert_eq!(read(&saved).unwrap(), read(clean).unwrap(), "{}", saved.escape_ascii());
        }
    }
}

#[test]
fn recordings_can_be_joined_or_lose_their_header() {
    assert_eq!(outline(MOUNT.repeat(2)), ["é🦀", "b", "é🦀", "b"]);
    assert_eq!(outline(MOUNT.split_once('\n').unwrap().1), ["é🦀", "b"]);
}

#[test]
fn an_unreadable_record_has_its_line_and_cause() {
    assert_eq!(
        outline("1\r\n\r\nblock\r\n2\r\n"),
        ["1", "line 3: expected a whole number, like the other keys, found `block`", "2"]
    );
    assert_eq!(outline(format!("{MOUNT}7\tread\t9"))[2], "line 4: the record ends before its process id");
    assert_eq!(
        outline(format!("1\n{}\n2", "9".repeat(200_000))),
        ["1", "line 2: the line is longer than 65536 bytes", "2"]
    );
}

#[test]
fn a_cut_archive_gives_what_it_holds_and_says_so() {
    let keys: String = (0..60_000).map(|key| format!("{key}\n")).collect();
    let whole = read(&keys).unwrap();
    for archive in [gzip(&keys), zstd::encode_all(keys.as_bytes(), 0).unwrap()] {
        let mut records = read(&archive[..archive.len() - 100]).unwrap();
        let line = records.len() as u64;
        assert_eq!(records.pop(), Some(Record::Unreadable(Unreadable { line, cause: Cause::CutShort })));
        assert!(!records.is_empty() && whole.starts_with(&records));
    }
}

#[test]
fn other_files_are_refused() {
    assert!(matches!(read("1\tX\t5\ta.c\n"), Err(ReadError::UnknownFormat { .. })));
    assert!(matches!(read("999\n1,000\n1,001\n"), Err(ReadError::UnknownFormat { line: 2, .. })));
    assert!(matches!(read([0; 100]), Err(ReadError::Binary)));
    assert!(matches!(read("ubidata-trace 2\n"), Err(ReadError::UnknownVersion { .. })));
}

proptest! {
    #[test]
    fn damage_never_panics_or_reaches_the_terminal(at in 0..MOUNT.len(), noise in any::<Vec<u8>>()) {
        let (before, after) = MOUNT.as_bytes().split_at(at);
        let messages = match read([before, &noise, after].concat()) {
            Err(error) => vec![error.to_string()],
            Ok(records) => records.iter().filter_map(|record| match record {
                Record::Unreadable(unreadable) => Some(unreadable.to_string()),
                Record::Event(_) => None,
            }).collect(),
        };
        prop_assert!(!messages.concat().contains(char::is_control));
    }
}
