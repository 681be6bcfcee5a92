//! Two devices change one file while apart, and neither loses its content.

use ubidata_tests::Device;

fn apart(on_desktop: &str, on_laptop: &str) -> (Device, Device) {
    let (_server, desktop, laptop) = ubidata_tests::apart("echo base > report.txt", on_desktop, on_laptop);
    (desktop, laptop)
}

#[test]
fn the_first_edit_keeps_the_name_and_the_second_is_kept_beside_it() {
    let (desktop, laptop) = apart("echo desktop >> report.txt", "echo laptop >> report.txt");
    assert_eq!(desktop.text("report.txt"), "base\ndesktop\n");
    assert_eq!(desktop.sh("cat report.conflict-laptop-????????.txt"), "base\nlaptop");
    assert_eq!(desktop.snapshot().paths().len(), 2);
    assert_eq!(laptop.status().conflicts, 1);
}

#[test]
fn two_saves_by_rename_are_both_kept() {
    let (desktop, _) = apart("sed -i s/base/desktop/ report.txt", "sed -i s/base/laptop/ report.txt");
    assert_eq!(desktop.sh("cat report.txt report.conflict-laptop-*.txt"), "desktop\nlaptop");
}

#[test]
fn equal_edits_are_no_conflict() {
    let (desktop, laptop) = apart("echo same >> report.txt", "echo same >> report.txt");
    assert_eq!(desktop.snapshot().paths(), ["report.txt"]);
    assert_eq!(laptop.status().conflicts, 0);
}
