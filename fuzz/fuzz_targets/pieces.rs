//! Deltas: a real one decodes to its chunk, and a damaged or invented one never yields other bytes.
#![no_main]

use ubidata_delta::{Chunk, Piece, Source};

libfuzzer_sys::fuzz_target!(|input: (Vec<(u8, u8)>, u8, &[u8])| {
    let (damage, cut, bytes) = input;
    let old: Vec<u8> = (0..2048_u32).map(|n| (n.wrapping_mul(n) >> 3) as u8).collect();
    let (base, cut) = (&old as &dyn Source, usize::from(cut) * 8);
    let new = [&old[..cut], bytes, &old[cut / 2..]].concat();
    let piece = Piece::encode(new.clone(), Some((base, 0..base.size()))).unwrap();
    assert_eq!(piece.clone().decode(Some(base)).unwrap(), new);

    let invented = Piece::Delta { offset: cut as u64, len: 1024, vcdiff: bytes.to_vec(), chunk: Chunk::of(&new) };
    assert!(invented.decode(Some(base)).ok().is_none_or(|decoded| decoded == new));

    if let Piece::Delta { offset, len, mut vcdiff, chunk } = piece {
        for (at, byte) in damage {
            let at = usize::from(at) % vcdiff.len();
            vcdiff[at] = byte;
        }
        let damaged = Piece::Delta { offset, len, vcdiff, chunk };
        assert!(damaged.decode(Some(base)).ok().is_none_or(|decoded| decoded == new));
    }
});
