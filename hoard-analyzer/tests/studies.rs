//! `stats`, `export`, the config file and the report, as a user runs them.

use std::fs;
use std::path::Path;
use std::process::{Command, Output};

use hoard_analyzer::report::{self, Outcome};
use hoard_analyzer::stats::Studies;
use serde_json::{Value, json};
use tempfile::{TempDir, tempdir};

const TRACE: &str = "ubidata-trace 1
86400\tread\t10\t1\t\"vim\"\t\"secret/plan.md\"
86500\twrite\t30\t1\t\"vim\"\t\"secret/plan.md\"
86500\tread\t5\t1\t\"vim\"\t\".cache/a\"
172800\tread\t7\t2\t\"grep\"\t\"<script>{{rows}}\\x1b/b\"
";

fn folder() -> TempDir {
    let folder = tempdir().unwrap();
    fs::write(folder.path().join("trace"), TRACE).unwrap();
    folder
}

fn run(folder: &TempDir, arguments: &str) -> Output {
    Command::new(env!("CARGO_BIN_EXE_hoard-analyzer")).args(arguments.split(' ')).current_dir(folder).output().unwrap()
}

fn parsed(folder: &TempDir, arguments: &str) -> Value {
    serde_json::from_slice(&run(folder, arguments).stdout).unwrap()
}

#[test]
fn stats_has_each_study() {
    let stats = parsed(&folder(), "stats trace --json");
    assert_eq!([&stats["records"], &stats["unreadable"], &stats["files"], &stats["accesses"]], [4, 0, 3, 4]);
    assert_eq!(stats["system"], json!({"files": 1, "accesses": 1}));
    assert_eq!(stats["filtered"], json!({"files": 2, "accesses": 2}));
    assert_eq!(stats["programs"][0], json!({"name": "vim", "files": 2, "accesses": 3}));
    assert_eq!(
        stats["days"][0],
        json!({"date": "1970-01-02", "all": {"files": 2, "bytes": 35}, "kept": {"files": 1, "bytes": 30}})
    );
    assert_eq!(stats["active_periods"][1], json!({"range": "up to 1 hour", "files": 1, "kept_files": 1}));
    assert_eq!(stats["frequencies"][0], json!({"range": "once", "files": 2, "kept_files": 0}));
}

#[test]
fn names_stay_text() {
    let folder = folder();
    assert!(!run(&folder, "stats trace --report page.html").stdout.contains(&0x1b));
    let page = fs::read_to_string(folder.path().join("page.html")).unwrap();
    assert!(page.contains("&lt;script&gt;{{rows}}") && !page.contains("<script") && page.contains("<svg"));
}

#[test]
fn each_kind_of_capacity_has_its_figure() {
    let outcome = |capacity: &str| Outcome { policy: "lru".into(), capacity: capacity.into(), references: 0, hits: 0 };
    let folder = tempdir().unwrap();
    let path = folder.path().join("page.html");
    report::write(&path, &Studies::default(), &["100", "10", "1GiB", "10%"].map(outcome)).unwrap();
    assert_eq!(fs::read_to_string(&path).unwrap().matches("<svg").count(), 3);
    assert!(report::write(&path.join("below"), &Studies::default(), &[]).is_err());
}

#[test]
fn a_config_reads_however_it_was_saved_and_a_mistake_has_its_line() {
    let folder = folder();
    let config = folder.path().join("config");
    let text = "\u{feff}[hoard]\r\nother = 1\r\n[filters]\r\nprograms = ['vim']\r\n";
    for saved in [text.into(), text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>()] {
        fs::write(&config, saved).unwrap();
        assert_eq!(parsed(&folder, "stats trace --json --config config")["filtered"]["accesses"], 4);
    }
    for mistake in [&b"windows = ['noon']"[..], b"# caf\xe9", b"program = []"] {
        fs::write(&config, [text.as_bytes(), mistake].concat()).unwrap();
        let output = run(&folder, "stats trace --config config");
        assert!(!output.status.success() && String::from_utf8(output.stderr).unwrap().contains("line 5"));
    }
}

#[test]
fn a_hashed_trace_hides_names_and_replays_alike() {
    let folder = folder();
    let hashed = String::from_utf8(run(&folder, "export trace --hash-names --filtered").stdout).unwrap();
    assert!(hashed.contains(".md") && !["secret", "plan", "vim"].iter().any(|name| hashed.contains(name)));
    assert_ne!(run(&folder, "export trace --hash-names --filtered").stdout, hashed.as_bytes());
    fs::write(folder.path().join("hashed"), hashed).unwrap();
    let results =
        |trace| parsed(&folder, &format!("replay {trace} --policy lru --capacity 1 --json"))["results"].take();
    assert_eq!(results("hashed"), results("trace"));
}

#[test]
fn the_example_is_whole() {
    let folder = folder();
    fs::copy(Path::new(env!("CARGO_MANIFEST_DIR")).join("examples/laptop.trace.gz"), folder.path().join("trace"))
        .unwrap();
    assert_eq!(parsed(&folder, "stats trace --json")["unreadable"], 0);
}
