//! A quota refuses what does not fit, and nothing else.

use ubidata_delta::{Manifest, Piece};
use ubidata_protocol::RefusalKind;
use ubidata_protocol::transfer::{Part, Upload};

use crate::device::*;
use crate::world::{World, noise};

fn limit(world: &World, quota_bytes: Option<u64>) -> (u64, u64) {
    let usage = world.service.set_quota(&"ada".parse().unwrap(), quota_bytes).unwrap();
    (usage.content_bytes, usage.loose_bytes)
}

fn send(device: &Device, part: Part) -> Answered<()> {
    device.ask(&Upload { parts: vec![part] }).map(drop)
}

#[test]
fn a_file_past_the_quota_is_refused_and_smaller_ones_go() {
    let world = World::new();
    let (mut ada, bob) = (world.device("ada", "a"), world.device("bob", "b"));
    limit(&world, Some(1000));
    let refused = send(&ada, whole(&noise(1, 1001))).unwrap_err();
    assert!(refused.kind == RefusalKind::OverQuota && refused.message.contains("f-mem quota ada SIZE"));
    bob.upload(&noise(1, 1001));
    ada.upload(&noise(2, 400));
    ada.upload(&noise(3, 600));
    assert_eq!(refusal(send(&ada, whole(&vec![1]))), RefusalKind::OverQuota);

    assert_eq!(limit(&world, Some(0)), (1000, 0));
    assert!(ada.commit(vec![file("held already", ada.upload(&noise(2, 400)))]).entry.is_some());
    limit(&world, None);
    ada.upload(&noise(1, 1001));
}

#[test]
fn the_start_of_a_file_that_is_too_large_leaves_room_for_others() {
    let world = World::new();
    let ada = world.device("ada", "a");
    let ahead = |seed| Part { content: None, ..whole(&noise(seed, 1000)) };
    limit(&world, Some(1500));
    send(&ada, ahead(1)).unwrap();
    assert_eq!(refusal(send(&ada, ahead(2))), RefusalKind::OverQuota);
    ada.upload(&noise(3, 1000));

    let manifest = Manifest::of(&noise(1, 1000)).unwrap();
    let named =
        || Part { content: Some(manifest.hash()), base: None, pieces: vec![Piece::Stored(manifest.chunks()[0])] };
    assert_eq!(refusal(send(&ada, named())), RefusalKind::OverQuota);
    assert_eq!(limit(&world, Some(2000)), (1000, 1000));
    send(&ada, named()).unwrap();
    assert_eq!(limit(&world, None), (2000, 0));
}
