//! Sizes and capacities as people type them.

use hoard_analyzer::{Capacity, parse_size};

#[test]
fn reads_decimal_and_binary_units_in_any_case() {
    for (text, bytes) in
        [("500MB", 500_000_000), ("2GiB", 2 << 30), ("2 gb", 2_000_000_000), (" 1.5 KiB ", 1536), ("42", 42)]
    {
        assert_eq!(parse_size(text), Ok(bytes), "{text}");
    }
}

#[test]
fn a_bad_size_says_what_to_write() {
    for text in ["", "lots", "GB", "-1GB", "1,5GB", "1.2.3MB", "5 parsecs", "10%", "99999999999TB", "\u{1b}[2J"] {
        let message = parse_size(text).unwrap_err().to_string();
        assert!(message.contains("such as 500MB") && !message.contains('\u{1b}'), "{message}");
    }
}

#[test]
fn a_capacity_without_a_unit_counts_files() {
    assert_eq!("100".parse(), Ok(Capacity::Files(100)));
    assert_eq!("100B".parse(), Ok(Capacity::Bytes(100)));
    for text in ["0", "0MB", "1.5", "-3", ""] {
        assert!(text.parse::<Capacity>().is_err(), "{text}");
    }
}
