//! A small message cannot expand into a great many items.

use ubidata_delta::Piece;
use ubidata_protocol::limits::{MAX_MESSAGE_ITEMS, MAX_PAGE_ROWS, MAX_XML_ATTRIBUTES};
use ubidata_protocol::messages::Invite;
use ubidata_protocol::transfer::{Answer, Fetched, Part, Upload};
use ubidata_protocol::wire::{Message, WireError, from_xml};

fn exceeded<T>(result: Result<T, WireError>) -> Option<usize> {
    match result {
        Ok(_) => None,
        Err(WireError::TooMany { limit }) => Some(limit),
        Err(error) => panic!("{error}"),
    }
}

fn tiny_pieces(count: usize) -> Vec<Piece> {
    vec![Piece::Literal(Vec::new()); count]
}

fn upload(pieces: &[usize]) -> Option<usize> {
    let parts = pieces.iter().map(|&count| Part { content: None, base: None, pieces: tiny_pieces(count) }).collect();
    exceeded(Upload::decode(&Upload { parts }.encode().unwrap()))
}

#[test]
fn the_lists_of_a_binary_message_share_one_limit() {
    let half = MAX_MESSAGE_ITEMS / 2;
    assert_eq!(upload(&[half - 1, half]), Some(MAX_MESSAGE_ITEMS));
    assert_eq!(upload(&[half - 1, half - 1]), None);
    assert_eq!(upload(&vec![0; MAX_PAGE_ROWS + 1]), Some(MAX_PAGE_ROWS));
}

#[test]
fn a_reply_is_bounded_as_a_request_is() {
    let answers = vec![Answer::Pieces { offset: 0, pieces: tiny_pieces(MAX_MESSAGE_ITEMS + 1), literals: Vec::new() }];
    assert_eq!(exceeded(Fetched::decode(&Fetched { answers }.encode().unwrap())), Some(MAX_MESSAGE_ITEMS));
}

#[test]
fn xml_has_only_so_many_elements_and_attributes() {
    let read = |xml: String| exceeded(from_xml::<Invite>(&xml));
    assert_eq!(read(format!("<invite>{}</invite>", "<a/>".repeat(MAX_MESSAGE_ITEMS))), Some(MAX_MESSAGE_ITEMS));
    let with = |count| format!("<invite{}/>", (0..count).map(|n| format!(" a{n}=''")).collect::<String>());
    assert_eq!((read(with(MAX_XML_ATTRIBUTES)), read(with(MAX_XML_ATTRIBUTES + 1))), (None, Some(MAX_XML_ATTRIBUTES)));
}
