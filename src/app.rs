//! Puts a process together from its plugins and the services of its role.

use std::io::Write;
use std::process::ExitCode;
use std::sync::Arc;

use anyhow::Result;
use clap::ArgMatches;
use hvdf_common::Context;
use hvdf_common::plugin::Registry;
use hvdf_runtime::settings::Role;
use hvdf_runtime::{AdminTask, HealthCheck, Ports, Routers, Running, Service, Settings, StopSignal};

use crate::{cli, openapi};

type RunCommand = dyn FnOnce(&ArgMatches) -> Result<()> + Send;

/// A subcommand that a program has added.
pub(crate) struct OwnCommand {
    pub(crate) definition: clap::Command,
    pub(crate) run: Box<RunCommand>,
}

/// hvdf, with whatever a program adds to it.
pub struct App {
    registry: Registry,
    health: Vec<Arc<dyn HealthCheck>>,
    tasks: Vec<Arc<dyn AdminTask>>,
    pub(crate) commands: Vec<OwnCommand>,
}

impl Default for App {
    fn default() -> Self {
        Self::new()
    }
}

impl App {
    /// hvdf with its built-in plugins.
    pub fn new() -> Self {
        Self { registry: hvdf_plugins::builtins(), health: Vec::new(), tasks: Vec::new(), commands: Vec::new() }
    }

    /// The plugin types that channels can name. Ingest, writers and query should all have the same ones.
    pub fn registry(&mut self) -> &mut Registry {
        &mut self.registry
    }

    /// Adds a line to `/healthcheck`.
    pub fn health_check(&mut self, check: impl HealthCheck) -> &mut Self {
        self.health.push(Arc::new(check));
        self
    }

    /// Adds `POST /tasks/NAME` to the admin port.
    pub fn admin_task(&mut self, task: impl AdminTask) -> &mut Self {
        self.tasks.push(Arc::new(task));
        self
    }

    /// Adds a subcommand. `run` gets its arguments, and is called outside any async runtime.
    pub fn command(
        &mut self,
        definition: clap::Command,
        run: impl FnOnce(&ArgMatches) -> Result<()> + Send + 'static,
    ) -> &mut Self {
        self.commands.push(OwnCommand { definition, run: Box::new(run) });
        self
    }

    /// Runs the command that the process's arguments name. Call it outside any async runtime.
    pub fn run(self) -> ExitCode {
        cli::run(self)
    }

    /// Starts the services of `role` without listening, and gives their routers to another axum application.
    ///
    /// The log, the ports, TLS and signals stay that application's own. It needs a multi-threaded Tokio runtime.
    ///
    /// ```no_run
    /// use hvdf::settings::Sources;
    /// use hvdf::{App, Role, Settings, axum};
    ///
    /// # async fn serve() -> hvdf::anyhow::Result<()> {
    /// let settings = Settings::load(Role::Server, &Sources::new(Some("hvdf.yml".into())))?.settings;
    /// let hvdf = App::new().routers(Role::Server, settings).await?;
    /// let site = axum::Router::new().nest_service("/series", hvdf.api());
    /// axum::serve(tokio::net::TcpListener::bind("127.0.0.1:3000").await?, site).await?;
    /// hvdf.stop().await;
    /// # Ok(())
    /// # }
    /// ```
    pub async fn routers(self, role: Role, settings: Settings) -> Result<Routers> {
        hvdf_runtime::init_metrics();
        let settings = Arc::new(settings);
        let context = Context::new(settings.clone(), Arc::new(self.registry)).await?;
        let runs = |service: Role| role == service || role == Role::Server;
        let mut service = Service { health: self.health, tasks: self.tasks, ..Service::default() };
        if runs(Role::Writer) {
            service = service.merge(hvdf_writer::start(context.clone()).await?);
        }
        if runs(Role::Ingest) {
            service = service.merge(hvdf_ingest::start(context.clone()).await?);
        }
        if runs(Role::Query) {
            service = service.merge(hvdf_query::start(context).await?);
            service.router = service.router.merge(openapi::route(&settings)?);
        }
        Routers::new(service, &settings)
    }

    /// Starts the services of `role` on their ports, and says where they listen.
    pub(crate) async fn launch(self, role: Role, settings: Settings) -> Result<Running> {
        let ports = Ports::bind(role, &settings).await?;
        let running = ports.serve(self.routers(role, settings.clone()).await?, &settings);
        let (api, admin) = (running.api_url(), running.admin_url());
        tracing::info!(version = env!("CARGO_PKG_VERSION"), api, admin, "{role} has started");
        // Scripts learn a free port from these lines, so they do not depend on the log's settings.
        let api_line = api.map(|api| format!("hvdf {role}: listening on {api}\n")).unwrap_or_default();
        let _ = std::io::stdout().write_all(format!("{api_line}hvdf {role}: admin on {admin}\n").as_bytes());
        Ok(running)
    }

    /// Runs the services of `role` until SIGTERM or Ctrl-C.
    pub(crate) async fn serve(self, role: Role, settings: Settings) -> Result<()> {
        let _log = hvdf_runtime::logging::init(&settings.logging)?;
        let stop = StopSignal::listen()?;
        let running = tokio::select! {
            running = self.launch(role, settings) => running?,
            () = stop.received() => return Ok(()),
        };
        stop.received().await;
        running.stop().await;
        Ok(())
    }
}
