//! Shares out the process's file descriptors, so that clients can never use them all.

/// Each phone that listens for news holds a connection, and the usual limit is 1,024. Raises it as far as is allowed.
pub fn raise_limit() {
    #[cfg(unix)]
    {
        use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
        let most = getrlimit(Resource::Nofile).maximum;
        if let Err(error) = setrlimit(Resource::Nofile, Rlimit { current: most, maximum: most }) {
            tracing::debug!(%error, "cannot raise the limit on open files");
        }
    }
}

/// Where there is no limit, or a higher one, memory runs out first.
const MOST: usize = 1 << 20;
/// For the hub's own files and its calls to other services, besides an eighth of the limit.
const FOR_THE_HUB: usize = 32;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct DescriptorBudget {
    /// The most connections from clients. More than this wait in the listener's queue.
    pub connections: usize,
    /// With more connections than this, idle ones are closed.
    pub crowded: usize,
    /// The most requests that may wait for news.
    pub waits: usize,
    /// The same for readers of the revocation feed, who may still wait when others may not.
    pub urgent_waits: usize,
}

impl DescriptorBudget {
    pub fn of_this_process(database_connections: usize) -> Self {
        #[cfg(unix)]
        let limit = rustix::process::getrlimit(rustix::process::Resource::Nofile).current;
        #[cfg(not(unix))]
        let limit = None::<u64>;
        Self::within(limit.map_or(MOST, |limit| limit.min(MOST as u64) as usize), database_connections)
    }

    fn within(limit: usize, database_connections: usize) -> Self {
        let kept = limit / 8 + FOR_THE_HUB + database_connections;
        let connections = limit.saturating_sub(kept).max(limit / 4);
        let sixteenths = |share: usize| connections * share / 16;
        Self { connections, crowded: sixteenths(14), waits: sixteenths(12), urgent_waits: sixteenths(13) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_usual_limit_lets_600_phones_wait() {
        let budget = DescriptorBudget::within(1024, 16);
        assert_eq!(
            budget,
            DescriptorBudget { connections: 848, crowded: 742, waits: 636, urgent_waits: 689 }
        );
    }

    #[test]
    fn a_large_database_pool_still_leaves_room_for_clients() {
        assert_eq!(DescriptorBudget::within(1024, 1000).connections, 256);
    }
}
