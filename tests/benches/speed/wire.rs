//! Bytes on the wire for the same changes, beside `rsync -z` to its own daemon, and how soon a save shows elsewhere.

use std::net::TcpStream;
use std::time::Duration;

use ubidata_tests::{Server, World, sync};

use crate::measure::{self, bytes, heading, median, seconds, time, wire_bytes};

const SAVES: usize = 9;
/// With what rsync is told to send. One with no name only prepares the next.
const CHANGES: [(&str, &str, &str); 5] = [
    ("First upload of 5,000 source files", "cp -r ../tree .", "./"),
    ("", "head -c 1M ../tree.tar | tr -d '\\0' > text; truncate -s 1M text; cp ../noise image", "./"),
    ("One line changed in 1 MiB", "sed -i '9000s/.*/edited/' text", "text"),
    (
        "100 bytes put into 64 MiB",
        "(head -c 32M ../noise; head -c 100 /dev/urandom; tail -c 32M ../noise) > image",
        "image",
    ),
    ("Rename a folder of 5,000 files", "mv tree moved", "./"),
];

pub fn run() {
    let world = measure::world();
    let server = Server::start(&world);
    let (desktop, rsync) = (server.device("desktop", &[]), serve_rsync(&world));
    measure::source_tree(&world);
    let packed: u64 =
        world.sh("mkdir plain; head -c 64M /dev/urandom > noise; gzip < tree.tar | wc -c").parse().unwrap();

    heading(&["Change", "`rsync -z`", "UbiData", "UbiData ÷ rsync"]);
    for (name, script, sent) in CHANGES {
        let theirs = wire_bytes(|| drop(world.sh(&format!("cd plain; {script}; rsync -rltz --delete {sent} {rsync}"))));
        let ours = wire_bytes(|| drop(desktop.sh(&format!("{script}; m-mem sync"))));
        if !name.is_empty() {
            println!("| {name} | {} | {} | {:.3} |", bytes(theirs), bytes(ours), ours as f64 / theirs as f64);
        }
    }
    println!("\nThe tree is {} as a tar.gz.", bytes(packed));

    let laptop = server.device("laptop", &[]);
    sync([&laptop]);
    measure::await_rest(&laptop);
    let waits = (0..SAVES).map(|save| {
        std::thread::sleep(Duration::from_secs(1));
        desktop.write("note", save.to_string());
        seconds(|| {
            while !laptop.shows("note", save.to_string()) {
                std::thread::sleep(Duration::from_millis(2));
            }
        })
    });
    println!("A save shows on the other device after {}.", time(median(waits)));
}

fn serve_rsync(world: &World) -> String {
    let address = world.free_address();
    let (host, port) = address.split_once(':').unwrap();
    world.sh(
        r#"mkdir mirror; printf '%s\n' '[mirror]' "path = $PWD/mirror" 'read only = no' 'use chroot = no' > rsyncd.conf
        printf '%s\n' "uid = $(id -u)" "gid = $(id -g)" 'reverse lookup = no' >> rsyncd.conf"#,
    );
    let flags = ["--daemon", "--no-detach", "--config=rsyncd.conf", "--address", host, "--port", port];
    world.spawn("rsync", "rsync", &flags).wait_until("rsync listens", || TcpStream::connect(&address).is_ok());
    format!("rsync://{address}/mirror")
}
