//! Runs a channel's interceptors in order. Each sample comes out kept, filtered or refused, and a plugin's panic is
//! one sample's refusal.

use std::sync::Arc;

use crate::plugin::{Batching, Interceptor, Pacing, Retry, Setup, Verdict};
use crate::{Outage, Refusal, Sample, catch_panic};

/// Leaves room for an id and positions below MongoDB's 16 MiB.
const MAX_REPLACED_BYTES: usize = 15 << 20;

#[derive(Default)]
pub struct Chain {
    steps: Vec<Arc<dyn Interceptor>>,
    /// Each with the number of steps that come before it.
    batching: Option<(usize, Batching)>,
    retry: Option<(usize, Retry)>,
}

/// What the chain made of some samples.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Passed {
    /// In their first order.
    pub kept: Vec<Sample>,
    pub refused: Vec<Refusal>,
    pub filtered: usize,
}

/// An interceptor's outage.
#[derive(Debug)]
#[non_exhaustive]
pub struct ChainOutage {
    pub outage: Outage,
    /// Set where `retry` stands before that interceptor.
    pub retry: Option<Retry>,
}

impl Chain {
    pub(super) fn new(interceptors: Vec<(Setup<'_>, Arc<dyn Interceptor>)>) -> Self {
        let mut chain = Self::default();
        for (setup, interceptor) in interceptors {
            let before = chain.steps.len();
            let repeated = match interceptor.pacing() {
                Some(Pacing::Batching(batching)) => chain.batching.replace((before, batching)).is_some(),
                Some(Pacing::Retry(retry)) => chain.retry.replace((before, retry)).is_some(),
                None => {
                    chain.steps.push(interceptor);
                    false
                }
            };
            if repeated {
                setup.refuse("a chain takes one batching and one retry");
            }
        }
        chain
    }

    pub fn batching(&self) -> Option<Batching> {
        self.batching.map(|(_, batching)| batching)
    }

    /// How storage, which follows every interceptor, is retried.
    pub fn retry(&self) -> Option<Retry> {
        self.retry.map(|(_, retry)| retry)
    }

    /// Whether [`run`](Self::run) would keep every sample as it is.
    pub fn is_empty(&self) -> bool {
        self.steps.is_empty()
    }

    /// How many steps [`run_before_batching`](Self::run_before_batching) runs.
    pub fn steps_before_batching(&self) -> usize {
        self.batching.map_or(self.steps.len(), |(before, _)| before)
    }

    /// The whole chain, as a writer runs it.
    pub fn run(&self, samples: Vec<Sample>) -> Result<Passed, ChainOutage> {
        self.run_first(self.steps.len(), samples)
    }

    /// The steps that ingest tries on a copy.
    pub fn run_before_batching(&self, samples: Vec<Sample>) -> Result<Passed, ChainOutage> {
        self.run_first(self.steps_before_batching(), samples)
    }

    fn run_first(&self, count: usize, samples: Vec<Sample>) -> Result<Passed, ChainOutage> {
        let mut passed = Passed { kept: samples, ..Passed::default() };
        for (number, step) in self.steps[..count].iter().enumerate() {
            passed.through(&**step, number >= self.steps_before_batching()).map_err(|outage| {
                let retry = self.retry.filter(|(before, _)| *before <= number).map(|(_, retry)| retry);
                ChainOutage { outage, retry }
            })?;
        }
        passed.refused.sort_by_key(|refusal| refusal.position);
        Ok(passed)
    }
}

impl Passed {
    fn through(&mut self, step: &dyn Interceptor, as_batch: bool) -> Result<(), Outage> {
        let samples = std::mem::take(&mut self.kept);
        let together = (as_batch && !samples.is_empty()).then(|| catch_panic(|| step.intercept_batch(&samples)).ok());
        // After a panic or a miscount, going one by one finds the sample that caused it.
        let mut verdicts = together.flatten().transpose()?.filter(|all| all.len() == samples.len()).map(Vec::into_iter);
        for sample in samples {
            let verdict = match verdicts.as_mut().and_then(Iterator::next) {
                Some(verdict) => verdict,
                None => alone(step, &sample, as_batch)?,
            };
            self.apply(sample, verdict);
        }
        Ok(())
    }

    fn apply(&mut self, sample: Sample, verdict: Verdict) {
        match verdict {
            Verdict::Keep => self.kept.push(sample),
            Verdict::Filter => self.filtered += 1,
            Verdict::Refuse(reasons) => self.refused.push(Refusal { position: sample.position(), reasons }),
            Verdict::Replace(content) => match sample.with_content(content) {
                Ok(changed) if changed.bytes().len() <= MAX_REPLACED_BYTES => self.kept.push(changed),
                Ok(_) => self.refused.push(sample.refusal("an interceptor made it larger than MongoDB can hold")),
                Err(reason) => self.refused.push(sample.refusal(format!("an interceptor changed it: {reason}"))),
            },
        }
    }
}

fn alone(step: &dyn Interceptor, sample: &Sample, as_batch: bool) -> Result<Verdict, Outage> {
    let judged = catch_panic(|| match as_batch {
        false => step.intercept(sample),
        true => step.intercept_batch(std::slice::from_ref(sample)).map(|mut verdicts| {
            verdicts.pop().unwrap_or_else(|| Verdict::Refuse(vec!["an interceptor gave no verdict".into()]))
        }),
    });
    judged.unwrap_or_else(|panic| Ok(Verdict::Refuse(vec![panic])))
}
