//! Rows of users, their volumes, devices and invites.

use rusqlite::Row;
use ubidata_protocol::{DeviceId, DeviceName, Secret, UserName, VolumeId};

use super::Transaction;
use crate::error::{Error, Result};

/// A user's row. It never leaves the server.
#[derive(Debug, Clone, Copy)]
pub(crate) struct UserKey(pub(super) i64);

/// Only this room makes one, for a user who may touch it, and every query on a tree or on content takes one.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Volume {
    pub id: VolumeId,
    pub owner: UserKey,
    pub(super) key: i64,
}

#[derive(Debug)]
pub(crate) struct Device {
    pub id: DeviceId,
    pub name: DeviceName,
    pub user: UserKey,
}

pub(super) fn label<T: std::str::FromStr>(row: &Row, column: usize) -> Result<T> {
    row.get::<_, String>(column)?.parse().map_err(|_| Error::Damaged("user or device name"))
}

impl Transaction<'_> {
    pub fn user(&self, name: &UserName) -> Result<Option<UserKey>> {
        self.one("SELECT key FROM users WHERE name = ?", [name.as_str()], |row| Ok(UserKey(row.get(0)?)))
    }

    pub fn add_user(&self, name: &UserName, home: VolumeId) -> Result<UserKey> {
        self.run("INSERT INTO users (name) VALUES (?)", [name.as_str()])?;
        let user = UserKey(self.0.last_insert_rowid());
        self.run("INSERT INTO volumes (id, owner, is_home) VALUES (?, ?, TRUE)", (home.as_bytes(), user.0))?;
        Ok(user)
    }

    pub fn name_and_home(&self, user: UserKey) -> Result<(UserName, VolumeId)> {
        let sql = "SELECT name, id FROM users JOIN volumes ON owner = users.key AND is_home WHERE users.key = ?";
        let found = self.one(sql, [user.0], |row| Ok((label(row, 0)?, VolumeId::from_bytes(row.get(1)?))))?;
        found.ok_or(Error::Damaged("user"))
    }

    pub fn volume_open_to(&self, user: UserKey, id: VolumeId) -> Result<Option<Volume>> {
        let sql = "SELECT key FROM volumes WHERE id = ? AND owner = ?";
        self.one(sql, (id.as_bytes(), user.0), |row| Ok(Volume { id, owner: user, key: row.get(0)? }))
    }

    pub fn device(&self, credential: &Secret) -> Result<Option<Device>> {
        self.one("SELECT id, name, user FROM devices WHERE credential = ?", [credential.digest()], |row| {
            Ok(Device { id: DeviceId::from_bytes(row.get(0)?), name: label(row, 1)?, user: UserKey(row.get(2)?) })
        })
    }

    pub fn device_names(&self, user: UserKey) -> Result<Vec<DeviceName>> {
        self.all("SELECT name FROM devices WHERE user = ?", [user.0], |row| label(row, 0))
    }

    pub fn add_device(&self, device: &Device, credential: &Secret, now: i64) -> Result<()> {
        let row = (device.id.as_bytes(), device.user.0, device.name.as_str(), credential.digest(), now);
        self.run("INSERT INTO devices VALUES (?, ?, ?, ?, ?)", row).map(drop)
    }

    pub fn drop_expired_invites(&self, now: i64) -> Result<()> {
        self.run("DELETE FROM invites WHERE expires_at <= ?", [now]).map(drop)
    }

    pub fn count_invites(&self, user: UserKey) -> Result<usize> {
        Ok(self.one("SELECT count(*) FROM invites WHERE user = ?", [user.0], |row| Ok(row.get(0)?))?.unwrap_or(0))
    }

    pub fn add_invite(&self, token: &Secret, user: UserKey, expires_at: i64) -> Result<()> {
        self.run("INSERT INTO invites VALUES (?, ?, ?)", (token.digest(), user.0, expires_at)).map(drop)
    }

    pub fn spend_invite(&self, token: &Secret) -> Result<()> {
        self.run("DELETE FROM invites WHERE token = ?", [token.digest()]).map(drop)
    }

    pub fn inviter(&self, token: &Secret, now: i64) -> Result<Option<UserKey>> {
        let sql = "SELECT user FROM invites WHERE token = ? AND expires_at > ?";
        self.one(sql, (token.digest(), now), |row| Ok(UserKey(row.get(0)?)))
    }
}
