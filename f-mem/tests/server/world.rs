//! A service in memory, with a clock that tests move and randomness that repeats.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, AtomicU64, Ordering};

use f_mem::{Database, Environment, Service};
use object_store::memory::InMemory;
use ubidata_protocol::Moment;

use crate::device::Device;

#[derive(Default)]
pub struct Seeded {
    pub seconds: AtomicI64,
    draws: AtomicU64,
}

impl Environment for Seeded {
    fn now(&self) -> Moment {
        Moment::new(self.seconds.load(Ordering::Relaxed), 0)
    }

    fn fill_random(&self, into: &mut [u8]) -> io::Result<()> {
        into.copy_from_slice(&noise(self.draws.fetch_add(1, Ordering::Relaxed), into.len()));
        Ok(())
    }
}

pub fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    blake3::Hasher::new().update(&seed.to_le_bytes()).finalize_xof().fill(&mut bytes);
    bytes
}

pub struct World {
    pub service: Arc<Service>,
    pub environment: Arc<Seeded>,
}

impl World {
    pub fn new() -> Self {
        let environment = Arc::new(Seeded::default());
        let service = Service::new(environment.clone(), Database::Memory, Arc::new(InMemory::new())).unwrap();
        Self { service: Arc::new(service), environment }
    }

    pub fn device(&self, user: &str, name: &str) -> Device {
        join(&self.service, user, name)
    }
}

pub fn join(service: &Arc<Service>, user: &str, name: &str) -> Device {
    Device::join(service.clone(), service.invite(user, "127.0.0.1:1").unwrap().token, name).unwrap()
}
