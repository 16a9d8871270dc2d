//! Lookups of topics and offsets. Those that partitions ask at the same time travel in one request, and each is
//! answered by a request that began after it was asked.

use hvdf_common::kafka::{Committed, Inspector, TopicInfo, TopicPartition};
use hvdf_common::{Outage, TopicName};
use tokio::sync::{mpsc, oneshot};

const MAX_A_REQUEST: usize = 4096;

pub(crate) struct Lookups {
    pub(crate) topic: Lookup<TopicName, Option<TopicInfo>>,
    pub(crate) start: Lookup<TopicPartition, i64>,
    pub(crate) end: Lookup<TopicPartition, i64>,
    pub(crate) committed: Lookup<TopicPartition, Option<Committed>>,
}

impl Lookups {
    pub(crate) fn start(inspector: &Inspector) -> Self {
        Self {
            topic: Lookup::start(inspector, |kafka, names: Vec<TopicName>| async move {
                let found = kafka.describe(names.clone()).await?;
                Ok(names.iter().map(|name| found.get(name).copied()).collect())
            }),
            start: Lookup::start(inspector, |kafka, partitions| async move { kafka.starts(partitions).await }),
            end: Lookup::start(inspector, |kafka, partitions| async move { kafka.ends(partitions).await }),
            committed: Lookup::start(inspector, |kafka, partitions| async move { kafka.committed(partitions).await }),
        }
    }
}

type Asked<Q, A> = (Q, oneshot::Sender<Result<A, Outage>>);

pub(crate) struct Lookup<Q, A>(mpsc::Sender<Asked<Q, A>>);

impl<Q: Clone + Send + Sync + 'static, A: Send + 'static> Lookup<Q, A> {
    fn start<F, Answers>(inspector: &Inspector, request: F) -> Self
    where
        F: Fn(Inspector, Vec<Q>) -> Answers + Send + Sync + 'static,
        Answers: Future<Output = Result<Vec<A>, Outage>> + Send,
    {
        let (sender, mut receiver) = mpsc::channel::<Asked<Q, A>>(MAX_A_REQUEST);
        let inspector = inspector.clone();
        tokio::spawn(async move {
            let mut waiting = Vec::new();
            while receiver.recv_many(&mut waiting, MAX_A_REQUEST).await > 0 {
                let mut chunks = vec![std::mem::take(&mut waiting)];
                while let Some(mut chunk) = chunks.pop() {
                    match request(inspector.clone(), chunk.iter().map(|(about, _)| about.clone()).collect()).await {
                        Ok(answers) => {
                            for ((_, asker), answer) in chunk.into_iter().zip(answers) {
                                let _ = asker.send(Ok(answer));
                            }
                        }
                        // Kafka is up, so some partition is to blame, and it must not fail the others.
                        Err(_) if chunk.len() > 1 && inspector.broker_count().await.is_ok() => {
                            chunks.extend([chunk.split_off(chunk.len() / 2), chunk]);
                        }
                        Err(outage) => {
                            for (_, asker) in chunk {
                                let _ = asker.send(Err(outage.clone()));
                            }
                        }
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
