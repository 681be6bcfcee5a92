//! Each device's hoarding list reaches the user's other devices, and nobody else.

use ubidata_protocol::limits::MAX_PAGE_ROWS;
use ubidata_protocol::messages::{MAX_PROFILE_USES, ProfileIndex, Sync, Use};
use ubidata_protocol::{DeviceId, NodeId};

use crate::device::Device;
use crate::world::World;

fn used(file: usize, at: i64, count: u32) -> Use {
    let at = ubidata_protocol::Moment::new(at, 0);
    Use { device: DeviceId::from_bytes([0; 8]), lineage: NodeId::from_bytes((file as u128).to_be_bytes()), at, count }
}

fn publish(device: &mut Device, uses: Vec<Use>) -> Vec<Use> {
    device.sync(&Sync { uses, ..device.request(None) }).uses
}

#[test]
fn a_row_replaces_that_of_the_same_device_file_and_day() {
    let world = World::new();
    let (mut a, mut b, mut bob) = (world.device("ada", "a"), world.device("ada", "b"), world.device("bob", "c"));
    assert_eq!(publish(&mut a, vec![used(1, 10, 1), used(1, 90_000, 1)]), []);
    publish(&mut a, vec![used(1, 20, 2)]);
    assert!(b.watch(0) && !a.watch(0) && !bob.watch(0));

    let expected = [used(1, 90_000, 1), used(1, 20, 2)].map(|row| Use { device: a.enrolment.device, ..row });
    assert_eq!(b.pull().uses, expected);
    assert!(!b.watch(0) && b.pull().uses.is_empty() && bob.pull().uses.is_empty());

    // As after the server is restored from a backup.
    b.profile = ProfileIndex(4);
    assert_eq!(publish(&mut b, vec![used(2, 0, 1), used(3, 0, 1)]), expected);
}

#[test]
fn a_profile_keeps_its_newest_rows_and_comes_in_pages() {
    let world = World::new();
    let (mut a, mut b) = (world.device("ada", "a"), world.device("ada", "b"));
    let uses: Vec<Use> = (0..MAX_PROFILE_USES + 3).map(|file| used(file, 0, 1)).collect();
    uses.chunks(MAX_PAGE_ROWS).for_each(|page| drop(publish(&mut a, page.to_vec())));
    let (first, second) = (b.pull(), b.pull());
    assert!(first.more && first.uses.len() == MAX_PAGE_ROWS);
    assert_eq!([first.uses[0].lineage, second.uses[0].lineage], [uses[3].lineage, uses[3 + MAX_PAGE_ROWS].lineage]);
}
