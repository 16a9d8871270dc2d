//! The query service: range reads, aggregates, the catalog and the console.
//!
//! It needs MongoDB alone, writes nothing, and keeps nothing between requests. A read flows one way: `request` checks
//! its parameters, `select` has the channel's storage read the slices that exist, and `output` streams what it finds.

mod admission;
mod aggregate;
mod deadline;
mod output;
mod prefetch;
mod reader;
mod request;
mod routes;
mod select;
mod state;

use hvdf_common::Context;
use hvdf_runtime::Service;
use utoipa::OpenApi;

/// Starts the service. It returns at once, also while MongoDB is down.
pub async fn start(context: Context) -> anyhow::Result<Service> {
    metrics::describe_counter!(routes::SAMPLES_READ, "Samples that range reads have returned.");
    metrics::counter!(routes::SAMPLES_READ).increment(0);
    output::describe_metrics();
    let health = vec![context.database_check()];
    let router = routes::router(reader::Reader::new(context).await?);
    Ok(Service { router, health, ..Service::default() })
}

/// The description of the service's routes.
pub fn openapi() -> utoipa::openapi::OpenApi {
    routes::Api::openapi()
}
