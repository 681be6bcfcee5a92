//! What `status` says of the link, and what happens when it or its settings change.

use std::time::SystemTime;

use super::Controls;
use super::messages::{LinkState, LinkStatus};
use super::operations::lossy;
use crate::config::Config;
use crate::fuse::Parts;
use crate::replica::Urgency;
use crate::sync::Direction;

impl Controls {
    pub(super) fn link_status(&self) -> LinkStatus {
        let Parts { link, worker, news, .. } = &*self.parts;
        let (conditions, pace, settings) = (&link.conditions, link.conditions.pace(), link.conditions.settings());
        let state = match link.is_connected() {
            Ok(true) if pace.is_metered => LinkState::Metered,
            Ok(true) if pace.is_weak => LinkState::Weak,
            Ok(true) => LinkState::Strong,
            _ => LinkState::Gone,
        };
        let age = news.in_step_at().map(|time| SystemTime::from(time).elapsed().unwrap_or_default());
        LinkStatus {
            link: state,
            stale_seconds: age.map(|age| age.as_secs()),
            refresh_seconds: news.refresh(settings).map(|pause| pause.as_secs_f64()),
            round_trip_seconds: conditions.round_trip().map(|time| time.as_secs_f64()),
            upload_bytes_per_second: conditions.bytes_per_second(Direction::Up),
            download_bytes_per_second: conditions.bytes_per_second(Direction::Down),
            max_upload_bytes_per_second: settings.max_upload.map(|rate| rate.0),
            max_download_bytes_per_second: settings.max_download.map(|rate| rate.0),
            deferred: worker.deferred().iter().map(|path| lossy(path)).collect(),
        }
    }

    pub(super) fn reload_settings(&self) -> anyhow::Result<()> {
        let (config, Parts { collector, link, .. }) = (Config::read(&self.state.config())?, &*self.parts);
        collector.flush()?;
        collector.set_rules(&config.filters);
        let before = link.conditions.settings();
        link.conditions.set(config.link);
        if (before.max_staleness.0, before.push) == (config.link.max_staleness.0, config.link.push) {
            self.use_link();
        } else {
            self.reconnect();
        }
        Ok(())
    }

    /// Gives up the open connections, and tries again at once.
    pub fn reconnect(&self) {
        self.parts.news.start_afresh();
        self.parts.link.reconnect();
        self.use_link();
    }

    /// Looks again at whatever waited for a better link.
    pub fn use_link(&self) {
        self.parts.worker.wake(Urgency::Background);
        self.parts.hoarder.wake();
    }
}
