//! Rows of each user's mobile profile: the hoarding lists of the user's devices, merged.

use ubidata_protocol::limits::{MAX_PAGE_ROWS, PAGE_BYTES};
use ubidata_protocol::messages::{MAX_PROFILE_USES, ProfileIndex, Use};
use ubidata_protocol::wire;

use super::{Device, Page, Transaction, UserKey, clamped};
use crate::error::{Error, Result};

impl Transaction<'_> {
    pub fn profile_index(&self, user: UserKey) -> Result<ProfileIndex> {
        Ok(self.profile_counters(user)?.0)
    }

    fn profile_counters(&self, user: UserKey) -> Result<(ProfileIndex, usize)> {
        let sql = "SELECT profile_index, profile_rows FROM users WHERE key = ?";
        self.one(sql, [user.0], |row| Ok((ProfileIndex(row.get(0)?), row.get(1)?)))?.ok_or(Error::Damaged("user"))
    }

    /// Stores `uses` as the device's own, and drops the rows that changed longest ago to keep to the limit.
    pub fn merge_uses(&self, device: &Device, uses: &[Use]) -> Result<()> {
        let (user, id) = (device.user.0, device.id.as_bytes());
        let (ProfileIndex(mut index), mut rows) = self.profile_counters(device.user)?;
        for used in uses {
            let document = wire::to_xml(&Use { device: device.id, ..*used }).map_err(Error::Unwritable)?;
            let (lineage, day) = (used.lineage.as_bytes(), used.day());
            let sql = "DELETE FROM uses WHERE device = ? AND lineage = ? AND day = ?";
            rows = (rows + 1).saturating_sub(self.run(sql, (id, lineage, day))?);
            index += 1;
            self.run("INSERT INTO uses VALUES (?, ?, ?, ?, ?, ?)", (user, index, id, lineage, day, document))?;
        }
        if rows > MAX_PROFILE_USES {
            let sql = "DELETE FROM uses WHERE user = ?1 AND profile_index <
                (SELECT profile_index FROM uses WHERE user = ?1 ORDER BY profile_index LIMIT 1 OFFSET ?2)";
            rows -= self.run(sql, (user, rows - MAX_PROFILE_USES))?;
        }
        self.run("UPDATE users SET profile_index = ?, profile_rows = ? WHERE key = ?", (index, rows, user)).map(drop)
    }

    pub fn others_uses_after(&self, device: &Device, after: ProfileIndex) -> Result<Page<(ProfileIndex, Use)>> {
        let sql = "SELECT profile_index, document FROM uses
            WHERE user = ? AND profile_index > ? AND device != ? ORDER BY profile_index";
        let params = (device.user.0, clamped(after.0), device.id.as_bytes());
        self.page(sql, params, (MAX_PAGE_ROWS, PAGE_BYTES), |row| {
            let document: String = row.get(1)?;
            let used = wire::from_xml(&document).map_err(|_| Error::Damaged("profile row"))?;
            Ok(((ProfileIndex(row.get(0)?), used), document.len()))
        })
    }

    pub fn others_used_after(&self, device: &Device, after: ProfileIndex) -> Result<bool> {
        let sql = "SELECT 1 FROM uses WHERE user = ? AND profile_index > ? AND device != ?";
        self.exists(sql, (device.user.0, clamped(after.0), device.id.as_bytes()))
    }
}
