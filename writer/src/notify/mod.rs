//! Listeners' calls, as `services.async_service` describes them.
//!
//! A call is journaled in the recovery collection before its batch's progress moves, and removed once it has been
//! made. So no crash loses one, and storage never waits for a listener. The queue in memory holds only ids, and only
//! spares calls the wait for the next poll.

mod admin;
mod caller;
mod queue;

pub(crate) use self::admin::admin_tasks;
pub(crate) use self::caller::keep_calling;
pub(crate) use self::queue::CallQueue;
