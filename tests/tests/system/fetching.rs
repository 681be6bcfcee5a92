//! Content that is not on the device comes when it is read.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use nix::libc::ENETDOWN;
use ubidata_tests::{KIB, MIB, Server, World, noise, pair, sync, wait_for};

#[test]
fn a_read_fetches_only_the_range_around_it() {
    let server = Server::start(&World::new());
    let desktop = server.device("desktop", &[]);
    // The film can never be hoarded whole, so all that is fetched is the read's doing.
    let (laptop, wire) = server.metered_device("laptop", &["--budget", "16MiB"]);
    let film = noise(1, 32 * MIB);
    desktop.write("film", &film);
    sync([&desktop, &laptop]);
    assert_eq!(laptop.state_of("film"), "remote");

    let (mut piece, at) = (vec![0; 10 * KIB], 20 * MIB + 77);
    let file = File::open(laptop.path("film")).unwrap();
    file.read_exact_at(&mut piece, at as u64).unwrap();

    assert!(piece == film[at..][..piece.len()]);
    let fetched = wire.take().down;
    assert!((piece.len()..4 * MIB).contains(&fetched), "{fetched} bytes");
    assert_eq!(laptop.state_of("film"), "partial");
}

#[test]
fn a_file_larger_than_the_budget_can_be_read_and_patched() {
    let (_server, desktop, laptop) = pair(&["--budget", "1MiB"]);
    let mut film = noise(1, 8 * MIB);
    desktop.write("film", &film);
    sync([&desktop, &laptop]);

    laptop.sh("printf patch | dd of=film bs=1 seek=5000000 conv=notrunc");
    film[5_000_000..][..5].copy_from_slice(b"patch");
    assert!(laptop.shows("film", &film));
    sync([&laptop, &desktop]);
    assert!(desktop.shows("film", &film));
}

#[test]
fn with_no_server_a_miss_is_enetdown_until_it_returns() {
    let (mut server, desktop, laptop) = pair(&["--budget", "16KiB"]);
    let film = noise(1, MIB);
    desktop.write("film", &film);
    sync([&desktop, &laptop]);

    server.kill();
    assert_eq!(fs::read(laptop.path("film")).unwrap_err().raw_os_error(), Some(ENETDOWN));

    server.restart();
    sync([&laptop]);
    assert!(laptop.shows("film", &film));
}

#[test]
fn a_server_that_does_not_answer_stalls_no_local_work_and_no_miss_for_ever() {
    let (server, desktop, laptop) = pair(&["--budget", "16KiB"]);
    desktop.write("film", noise(1, MIB));
    sync([&desktop, &laptop]);

    server.freeze();
    assert_eq!(laptop.sh("df . >&2; ls -l >&2; mkdir d; echo local > d/f; mv d e; cat e/f"), "local");
    assert_eq!(fs::read(laptop.path("film")).unwrap_err().raw_os_error(), Some(ENETDOWN));

    server.thaw();
    sync([&laptop, &desktop]);
    assert_eq!(desktop.text("e/f"), "local\n");
}

#[test]
fn a_program_that_reads_file_after_file_gets_a_folder_at_a_time() {
    let server = Server::start(&World::new());
    let (desktop, (laptop, proxy)) = (server.device("desktop", &[]), server.metered_device("laptop", &[]));
    desktop.sh("mkdir d; for i in $(seq 400); do echo $i > d/$i; done; m-mem sync");
    laptop.sh("m-mem hoard; m-mem evict d");
    proxy.take();
    assert_eq!(laptop.sh("grep -rh '' d | sort -u | wc -l"), "400");
    // A request's head alone is over 150 bytes, and asking for one more file in it is under 50.
    let traffic = proxy.take();
    assert!(traffic.up < 400 * 100, "{traffic:?}");
}

#[test]
fn a_walk_through_many_small_folders_fetches_across_them() {
    let server = Server::start(&World::new());
    let (desktop, (laptop, proxy)) = (server.device("desktop", &[]), server.metered_device("laptop", &[]));
    desktop.sh("for d in top/{1..20}/{1..10}; do mkdir -p $d; echo $d > $d/f; done; ln top/1/1/f top/link; m-mem sync");
    laptop.sh("m-mem hoard; m-mem evict top");
    proxy.take();
    assert_eq!(laptop.sh("grep -rh '' top | sort -u | wc -l"), "200");
    let traffic = proxy.take();
    assert!(traffic.round_trips < 50, "{traffic:?}");
}

#[test]
fn opening_a_small_remote_file_takes_one_round_trip() {
    let server = Server::start(&World::new());
    let (desktop, (laptop, proxy)) = (server.device("desktop", &[]), server.metered_device("laptop", &[]));
    desktop.sh("head -c 900K /dev/urandom > f; m-mem sync");
    // The least, since a round of sync can fall in any one of them.
    let round_trips = (0..5).map(|_| {
        laptop.sh("m-mem hoard; m-mem evict f; m-mem sync");
        proxy.take();
        assert!(laptop.shows("f", desktop.read("f")));
        proxy.take().round_trips
    });
    assert_eq!(round_trips.min(), Some(1));
}

#[test]
fn many_reads_that_wait_for_the_network_hold_up_no_read_of_what_is_here() {
    const READERS: usize = 32;
    let (server, desktop, mut laptop) = pair(&["--budget", "8MiB"]);
    desktop.write("film", noise(1, (READERS + 4) * MIB));
    desktop.write("note", noise(2, MIB));
    sync([&desktop, &laptop]);
    laptop.sh("m-mem pin note; m-mem hoard");
    // So that the kernel has none of it cached.
    laptop.unmount();
    laptop.remount();
    let film = File::open(laptop.path("film")).unwrap();
    server.freeze();

    std::thread::scope(|scope| {
        let (started, threads) = std::sync::mpsc::channel();
        let read = |at: usize| {
            let (started, film) = (started.clone(), &film);
            scope.spawn(move || {
                started.send(nix::unistd::gettid()).unwrap();
                film.read_exact_at(&mut [0], (at * MIB) as u64)
            })
        };
        let readers: Vec<_> = (4..READERS + 4).map(read).collect();
        for thread in threads.iter().take(READERS) {
            let state = || fs::read_to_string(format!("/proc/self/task/{thread}/stat")).unwrap();
            wait_for("the reader waits", || state().contains(") D "));
        }
        assert!(laptop.shows("note", noise(2, MIB)));
        assert!(readers.iter().all(|reader| !reader.is_finished()));
        server.thaw();
    });
}
