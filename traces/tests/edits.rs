//! The edit TSV, clean and as a spreadsheet saves it.

use ubidata_traces::{Action, Reader, Record};

fn read(text: &str) -> Vec<Record> {
    Reader::new(text.as_bytes()).unwrap().map(Result::unwrap).collect()
}

#[test]
fn reads_writes_and_deletes() {
    let records = read("5\tA\t10\tmy notes\n6\tD\t0\tmy notes\n7\tM\t1");
    let [Record::Event(added), Record::Event(deleted), Record::Unreadable(cut)] = &records[..] else {
        panic!("{records:?}")
    };
    assert_eq!((&added.action, added.size_bytes, &added.path[..]), (&Action::Write, Some(10), &b"my notes"[..]));
    assert_eq!(deleted.action, Action::Delete);
    assert_eq!(cut.to_string(), "line 3: the record ends before its path");
}

#[test]
fn a_header_row_changes_nothing() {
    assert_eq!(read("\u{feff}time\top\tsize\tpath\r\n\r\n5\tM\t10\ta\r\n"), read("5\tM\t10\ta\n"));
}
