//! The real service, which can be killed, backed up, and restored without being told.

use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use f_mem::{Database, Environment, Service};
use object_store::memory::InMemory;
use parking_lot::Mutex;
use ubidata_protocol::messages::{self, Enrolment, Join, ProfileIndex, Route, Synced};
use ubidata_protocol::wire::Message;
use ubidata_protocol::{Commit, Cursor, Moment, Nonce, Refusal};

use super::Dice;
use super::disk::Killed;

pub struct Server {
    /// `None` if the server never stops, so that it can live in memory.
    file: Option<PathBuf>,
    service: Option<Service>,
    objects: Arc<InMemory>,
    surroundings: Arc<Surroundings>,
    backup: Option<(Vec<u8>, InMemory)>,
}

struct Surroundings {
    dice: Mutex<Dice>,
    doomed: AtomicBool,
}

impl Environment for Surroundings {
    /// The service reads the clock inside a commit's transaction, and between storing a pack and recording it.
    fn now(&self) -> Moment {
        if self.doomed.swap(false, Relaxed) {
            resume_unwind(Box::new(Killed));
        }
        Moment::default()
    }

    fn fill_random(&self, into: &mut [u8]) -> io::Result<()> {
        into.fill_with(|| self.dice.lock().roll() as u8);
        Ok(())
    }
}

impl Server {
    pub fn new(dice: Dice, file: Option<PathBuf>) -> Self {
        let surroundings = Arc::new(Surroundings { dice: Mutex::new(dice), doomed: false.into() });
        Self { file, service: None, objects: Arc::default(), surroundings, backup: None }
    }

    fn service(&mut self) -> &Service {
        self.service.get_or_insert_with(|| {
            let database = self.file.clone().map_or(Database::Memory, Database::UnsyncedFile);
            Service::new(self.surroundings.clone(), database, self.objects.clone()).unwrap()
        })
    }

    pub fn enrol(&mut self, name: &str) -> Enrolment {
        let token = self.service().invite("user", "127.0.0.1:1").unwrap().token;
        let join = Join { token, name: name.parse().unwrap() }.encode().unwrap();
        Enrolment::decode(&self.service().call(None, Route::Join, None, &join).unwrap()).unwrap()
    }

    /// `None` if the server died over it.
    pub fn call(&mut self, from: &Enrolment, route: Route, body: &[u8]) -> Option<Result<Vec<u8>, Refusal>> {
        let call = || self.service().call(Some(&from.credential.to_string()), route, Some(from.home), body);
        match catch_unwind(AssertUnwindSafe(call)) {
            Ok(reply) => return Some(reply),
            Err(panic) if panic.is::<Killed>() => self.service = None,
            Err(panic) => resume_unwind(panic),
        }
        None
    }

    pub fn doom(&self, doomed: bool) {
        self.surroundings.doomed.store(doomed, Relaxed);
    }

    pub fn back_up(&mut self) {
        self.service = None;
        self.backup = self.file.as_ref().map(|file| (std::fs::read(file).unwrap(), self.objects.fork()));
    }

    pub fn restore(&mut self) {
        let (Some(file), Some((database, objects))) = (&self.file, &self.backup) else { return };
        self.service = None;
        std::fs::write(file, database).unwrap();
        self.objects = Arc::new(objects.fork());
    }

    /// The whole log. No simulation outgrows one page.
    pub fn log(&mut self, reader: &Enrolment) -> Vec<Commit> {
        let (nonce, mut cursor) = (Nonce::from_bytes([0; 8]), Cursor::start(reader.home));
        let request = messages::Sync { nonce, profile: ProfileIndex(0), cursor, batch: None, uses: Vec::new() };
        let reply = self.call(reader, Route::Sync, &request.encode().unwrap()).unwrap().unwrap();
        let synced = Synced::decode(&reply).unwrap();
        assert!(!synced.more);
        let open = |entry: &ubidata_protocol::LogEntry| {
            let (next, commit) = entry.open(&cursor, &reader.key).unwrap();
            cursor = next;
            commit
        };
        synced.entries.iter().map(open).collect()
    }
}
