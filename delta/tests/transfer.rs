//! Content sent as pieces arrives whole and cheaply, and bad pieces are refused.

use proptest::prelude::*;
use ubidata_delta::*;

const MIB: usize = 1 << 20;

fn noise(seed: u8, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    blake3::Hasher::new().update(&[seed]).finalize_xof().fill(&mut bytes);
    bytes
}

fn text(len: usize) -> Vec<u8> {
    (0u64..).flat_map(|n| format!("line {n}: the value is {}\n", n * n % 9973).into_bytes()).take(len).collect()
}

/// Sends `new` to a holder of `old`, checks what arrives, and returns the bytes on the wire.
fn transfer(old: &Vec<u8>, new: &Vec<u8>) -> usize {
    let (base, target) = (Manifest::of(old).unwrap(), Manifest::of(new).unwrap());
    let encode = |step| match step {
        Step::Copy { offset, len } => Piece::Copy { offset, len },
        Step::Send { offset, chunk, near } => {
            let bytes = new[offset as usize..][..chunk.len as usize].to_vec();
            Piece::encode(bytes, near.map(|range| (old as &dyn Source, range))).unwrap()
        }
    };
    let wire = postcard::to_stdvec(&plan(&target, Some(&base)).into_iter().map(encode).collect::<Vec<_>>()).unwrap();

    let mut arrived = Vec::new();
    for piece in postcard::from_bytes::<Vec<Piece>>(&wire).unwrap() {
        match piece {
            Piece::Copy { offset, len } => arrived.extend_from_slice(&old[offset as usize..][..len as usize]),
            piece => arrived.extend(piece.decode(Some(old)).unwrap()),
        }
    }
    assert!(arrived == *new, "the content changed on the way");
    wire.len()
}

fn assert_costs(what: &str, old: &Vec<u8>, new: &Vec<u8>, at_most: usize) {
    let cost = transfer(old, new);
    println!("{what}: {cost} bytes");
    assert!(cost <= at_most, "{what} cost {cost} bytes");
}

fn spliced(old: &[u8], at: usize, removed: usize, inserted: &[u8]) -> Vec<u8> {
    [&old[..at], inserted, &old[(at + removed).min(old.len())..]].concat()
}

fn sample_delta() -> (Vec<u8>, u32, Vec<u8>, Chunk) {
    let old = text(4000);
    match Piece::encode(spliced(&old, 2000, 10, b"something else"), Some((&old, 0..4000))).unwrap() {
        Piece::Delta { len, vcdiff, chunk, .. } => (old, len, vcdiff, chunk),
        other => panic!("not a delta: {other:?}"),
    }
}

#[test]
fn cut_points_and_hashes_are_pinned() {
    let manifest = Manifest::of(&noise(0, 3 * MIB)).unwrap();
    let lens: Vec<u32> = manifest.chunks().iter().map(|chunk| chunk.len).collect();
    assert_eq!(lens, [308214, 84213, 453560, 172460, 446835, 384459, 478911, 189039, 291505, 310865, 25667]);
    assert_eq!(manifest.hash().to_string(), "356e8fa29b533cbe4bf9de3b5c84187580a6f9b5e076347cfdbc871134a0a971");
}

#[test]
fn streaming_cuts_where_one_pass_does() {
    let bytes = [noise(1, 7 * MIB), vec![0; 3 * MIB], noise(2, 3 * MIB + 1)].concat();
    let one_pass = fastcdc::v2020::FastCDC::new(&bytes, 64 << 10, 256 << 10, MIB);
    let expected = one_pass.map(|cut| Chunk::of(&bytes[cut.offset..][..cut.length])).collect();
    assert_eq!(Manifest::of(&bytes).unwrap(), Manifest::from_chunks(expected));
}

#[test]
fn small_content_is_named_by_its_plain_hash() {
    for bytes in [vec![], vec![7], noise(1, 64 << 10)] {
        assert_eq!(Manifest::of(&bytes).unwrap().hash().as_bytes(), blake3::hash(&bytes).as_bytes());
    }
}

#[test]
fn hashes_are_hex_in_text_and_raw_in_binary() {
    let hash = ChunkHash::of(b"x");
    assert_eq!(serde_json::to_string(&hash).unwrap(), format!("\"{hash}\""));
    assert_eq!(serde_json::from_str::<ChunkHash>(&format!("\"{hash}\"")).unwrap(), hash);
    assert_eq!(postcard::to_stdvec(&hash).unwrap(), hash.as_bytes());
    assert_eq!("abc".parse::<ContentHash>(), Err(ParseHashError));
}

#[test]
fn small_edits_cost_little() {
    let old = noise(1, 64 * MIB);
    assert_costs("100 bytes put into 64 MiB", &old, &spliced(&old, 32 * MIB, 0, &noise(2, 100)), 400);
    let old = text(MIB);
    assert_costs("a line changed in 1 MiB", &old, &spliced(&old, MIB / 2, 30, b"an altogether different line\n"), 300);
    let old = vec![0; 8 * MIB];
    assert_costs("a byte set among zeros", &old, &spliced(&old, 3 * MIB + 5, 1, &[1]), 300);
}

#[test]
fn edits_in_every_chunk_still_travel_as_deltas() {
    let old = noise(1, 8 * MIB);
    let new = old.chunks(50_000).flat_map(|run| [run, b"new"].concat()).collect();
    assert_costs("168 insertions across 8 MiB", &old, &new, 8_000);
}

#[test]
fn large_insertions_and_removals_cost_only_what_is_new() {
    let old = noise(1, 8 * MIB);
    assert_costs("5 MiB taken out", &old, &spliced(&old, MIB, 5 * MIB, &[]), MIB / 2);
    assert_costs("5 MiB put in", &old, &spliced(&old, MIB, 0, &noise(2, 5 * MIB)), 5 * MIB + MIB / 4);
}

#[test]
fn unrelated_content_travels_as_literals() {
    for len in [0, 1, 100, 5000, MIB] {
        let new = noise(2, len);
        assert_eq!(Piece::encode(new.clone(), Some((&noise(1, MIB), 0..MIB as u64))).unwrap(), Piece::Literal(new));
    }
}

#[test]
fn bad_pieces_are_refused() {
    let (old, len, vcdiff, chunk) = sample_delta();
    let delta = |offset, len, chunk| Piece::Delta { offset, len, vcdiff: vcdiff.clone(), chunk };
    let error = |piece: Piece| piece.decode(Some(&old)).unwrap_err();
    assert!(matches!(delta(0, len, chunk).decode(None), Err(DeltaError::NoBase)));
    assert!(matches!(error(delta(1, len, chunk)), DeltaError::OutsideBase));
    assert!(matches!(error(delta(u64::MAX, len, chunk)), DeltaError::OutsideBase));
    assert!(matches!(error(delta(0, u32::MAX, chunk)), DeltaError::TooLarge));
    assert!(matches!(error(delta(0, 100, chunk)), DeltaError::Malformed));
    assert!(matches!(error(delta(0, 0, chunk)), DeltaError::Malformed));
    assert!(matches!(error(delta(0, len, Chunk { len: 10, ..chunk })), DeltaError::Malformed));
    assert!(matches!(error(delta(0, len, Chunk { len: u32::MAX, ..chunk })), DeltaError::TooLarge));
    assert!(matches!(error(delta(0, len, Chunk { hash: ChunkHash::of(b""), ..chunk })), DeltaError::WrongHash));
    assert!(matches!(error(Piece::Literal(vec![0; MAX_CHUNK_BYTES + 1])), DeltaError::TooLarge));
    assert!(matches!(error(Piece::Stored(chunk)), DeltaError::NoPayload));
    assert!(matches!(error(Piece::Copy { offset: 0, len: 1 }), DeltaError::NoPayload));
}

fn content() -> impl Strategy<Value = Vec<u8>> {
    let len = prop_oneof![Just(0), 0..100usize, 0..100_000usize, 0..6 * MIB];
    (len, 0..3u8).prop_map(|(len, kind)| match kind {
        0 => vec![0; len],
        1 => text(len.min(MIB)),
        _ => noise(3, len),
    })
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(48))]

    #[test]
    fn edited_content_round_trips(
        old in content(),
        edits in prop::collection::vec((any::<prop::sample::Index>(), 0..3000usize, 0..3000usize), 0..6),
    ) {
        let new = edits.iter().fold(old.clone(), |bytes, (at, removed, inserted)| {
            spliced(&bytes, at.index(bytes.len() + 1), *removed, &noise(4, *inserted))
        });
        transfer(&old, &new);
    }

    #[test]
    fn replaced_content_round_trips(old in content(), new in content()) {
        transfer(&old, &new);
    }
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(2000))]

    #[test]
    fn a_damaged_delta_never_gives_wrong_bytes(
        flips in prop::collection::vec(any::<(prop::sample::Index, u8)>(), 0..4),
        cut in 0..3usize,
    ) {
        let (old, len, mut vcdiff, chunk) = sample_delta();
        for (at, byte) in flips {
            *at.get_mut(&mut vcdiff) = byte;
        }
        vcdiff.truncate(vcdiff.len() - cut);
        if let Ok(bytes) = (Piece::Delta { offset: 0, len, vcdiff, chunk }).decode(Some(&old)) {
            prop_assert_eq!(Chunk::of(&bytes), chunk);
        }
    }
}
