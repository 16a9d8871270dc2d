//! Work that goes on when its client hangs up. It gets a task of its own only then, which few requests need.

use futures_util::future::BoxFuture;
use tokio::runtime::Handle;

struct Unfinished<T: Send + 'static>(Option<BoxFuture<'static, T>>);

impl<T: Send + 'static> Drop for Unfinished<T> {
    fn drop(&mut self) {
        if let Some(work) = self.0.take()
            && let Ok(runtime) = Handle::try_current()
        {
            runtime.spawn(work);
        }
    }
}

/// Runs `work` to its end, also where the caller stops awaiting it.
pub(crate) fn detached<T: Send + 'static>(work: impl Future<Output = T> + Send + 'static) -> impl Future<Output = T> {
    let mut unfinished = Unfinished(Some(Box::pin(work)));
    std::future::poll_fn(move |context| {
        // Out of the guard while it runs, so that work that panics is not run again.
        let mut work = unfinished.0.take().expect("a future is not polled past its end");
        let outcome = work.as_mut().poll(context);
        unfinished.0 = outcome.is_pending().then_some(work);
        outcome
    })
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;
    use tokio::sync::oneshot;

    use super::*;

    #[tokio::test]
    async fn work_answers_its_caller_or_else_ends_without_one() {
        assert_eq!(detached(async { 7 }).await, 7);
        let ((go_on, may_go_on), (end, has_ended)) = (oneshot::channel(), oneshot::channel());
        assert_eq!(detached(async { end.send(may_go_on.await) }).now_or_never(), None);
        go_on.send(8).unwrap();
        assert_eq!(has_ended.await, Ok(Ok(8)));
    }
}
