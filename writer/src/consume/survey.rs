//! Questions about topics and offsets. Those that partitions ask at the same time travel in one request, and each is
//! answered by a request that began after it was asked.

use hvdf_common::kafka::{Committed, Inspector, TopicInfo, TopicPartition};
use hvdf_common::{Outage, TopicName};
use tokio::sync::{mpsc, oneshot};

const MOST_A_REQUEST: usize = 4096;

pub(crate) struct Survey {
    pub(crate) topic: Question<TopicName, Option<TopicInfo>>,
    pub(crate) start: Question<TopicPartition, i64>,
    pub(crate) end: Question<TopicPartition, i64>,
    pub(crate) committed: Question<TopicPartition, Option<Committed>>,
}

impl Survey {
    pub(crate) fn start(inspector: &Inspector) -> Self {
        Self {
            topic: Question::start(inspector, |kafka, names: Vec<TopicName>| async move {
                let found = kafka.describe(names.clone()).await?;
                Ok(names.iter().map(|name| found.get(name).copied()).collect())
            }),
            start: Question::start(inspector, |kafka, places| async move { kafka.starts(places).await }),
            end: Question::start(inspector, |kafka, places| async move { kafka.ends(places).await }),
            committed: Question::start(inspector, |kafka, places| async move { kafka.committed(places).await }),
        }
    }
}

type Asked<Q, A> = (Q, oneshot::Sender<Result<A, Outage>>);

pub(crate) struct Question<Q, A>(mpsc::Sender<Asked<Q, A>>);

impl<Q: Clone + Send + Sync + 'static, A: Send + 'static> Question<Q, A> {
    fn start<F, Answers>(inspector: &Inspector, request: F) -> Self
    where
        F: Fn(Inspector, Vec<Q>) -> Answers + Send + Sync + 'static,
        Answers: Future<Output = Result<Vec<A>, Outage>> + Send,
    {
        let (sender, mut receiver) = mpsc::channel::<Asked<Q, A>>(MOST_A_REQUEST);
        let inspector = inspector.clone();
        tokio::spawn(async move {
            let mut waiting = Vec::new();
            while receiver.recv_many(&mut waiting, MOST_A_REQUEST).await > 0 {
                let mut parts = vec![std::mem::take(&mut waiting)];
                while let Some(mut part) = parts.pop() {
                    match request(inspector.clone(), part.iter().map(|(about, _)| about.clone()).collect()).await {
                        Ok(answers) => {
                            part.into_iter().zip(answers).for_each(|((_, to), answer)| _ = to.send(Ok(answer)))
                        }
                        // Kafka is up, so some partition is to blame, and it must not fail the others.
                        Err(_) if part.len() > 1 && inspector.broker_count().await.is_ok() => {
                            parts.extend([part.split_off(part.len() / 2), part]);
                        }
                        Err(outage) => part.into_iter().for_each(|(_, to)| _ = to.send(Err(outage.clone()))),
                    }
                }
            }
        });
        Self(sender)
    }

    pub(crate) async fn ask(&self, about: &Q) -> Result<A, Outage> {
        let (to, answer) = oneshot::channel();
        let _ = self.0.send((about.clone(), to)).await;
        answer.await.unwrap_or_else(|_| Err(Outage::new("the writer is stopping")))
    }
}
