//! A proxy on loopback between hvdf and one server, which fails as a network does: it goes silent, or loses a reply.

use std::collections::HashMap;
use std::io::Write;
use std::net::{Ipv4Addr, Shutdown, TcpListener, TcpStream};
use std::sync::{Arc, Mutex, MutexGuard};

use super::wire::{Exchange, Protocol};
use super::{eventually, free_port};

/// It forwards whole messages, until it is dropped.
pub(crate) struct Proxy {
    port: u16,
    link: Arc<Link>,
}

/// What the threads of one proxy share.
struct Link {
    protocol: Protocol,
    server_port: u16,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// Connections are numbered in the order of their arrival.
    connections: u64,
    /// Those with a lower number are black holes.
    silent_below: u64,
    swallowed_requests: u64,
    reply_to_lose: Option<ExchangeFilter>,
    is_stopped: bool,
}

type ExchangeFilter = Box<dyn Fn(&Exchange) -> bool + Send>;

struct Connection {
    link: Arc<Link>,
    number: u64,
    client: TcpStream,
    server: TcpStream,
    /// Requests that have no reply yet, by their id.
    open_requests: Mutex<HashMap<i32, Vec<u8>>>,
}

impl Proxy {
    /// Listens on a free port, for a server on loopback that need not run yet.
    pub(crate) fn start(protocol: Protocol, server_port: u16) -> Self {
        let port = free_port().unwrap();
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, port)).unwrap();
        let link = Arc::new(Link { protocol, server_port, state: Mutex::default() });
        let accepting = link.clone();
        std::thread::spawn(move || accepting.accept_from(&listener));
        Self { port, link }
    }

    /// `host:port`.
    pub(crate) fn address(&self) -> String {
        format!("127.0.0.1:{}", self.port)
    }

    /// Passes nothing on while `meanwhile` runs, and closes nothing. As behind a firewall that has forgotten them, the
    /// connections of that time stay silent for good, and only later ones work.
    ///
    /// `meanwhile` starts once a request has vanished.
    #[track_caller]
    pub(crate) fn silent_during(&self, meanwhile: impl FnOnce()) {
        let mut state = self.link.state();
        state.silent_below = u64::MAX;
        state.swallowed_requests = 0;
        drop(state);
        eventually("a request to vanish", || (self.link.state().swallowed_requests > 0).then_some(()));
        meanwhile();
        let mut state = self.link.state();
        state.silent_below = state.connections;
    }

    /// Waits for the next exchange that `matches`, and closes its connection in place of passing the reply on.
    #[track_caller]
    pub(crate) fn lose_reply(&self, matches: impl Fn(&Exchange) -> bool + Send + 'static) {
        self.link.state().reply_to_lose = Some(Box::new(matches));
        eventually("a reply to be lost", || self.link.state().reply_to_lose.is_none().then_some(()));
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.link.state().is_stopped = true;
        // Wakes the thread that accepts. The others end with their client and server.
        TcpStream::connect(self.address()).ok();
    }
}

impl Link {
    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap()
    }

    fn accept_from(self: Arc<Self>, listener: &TcpListener) {
        for client in listener.incoming().flatten() {
            let mut state = self.state();
            if state.is_stopped {
                return;
            }
            let number = state.connections;
            state.connections += 1;
            drop(state);

            // While the server is down, its clients find their connections closed at once.
            let Ok(server) = TcpStream::connect((Ipv4Addr::LOCALHOST, self.server_port)) else { continue };
            client.set_nodelay(true).ok();
            server.set_nodelay(true).ok();
            let requests =
                Arc::new(Connection { link: self.clone(), number, client, server, open_requests: Mutex::default() });
            let replies = requests.clone();
            std::thread::spawn(move || requests.forward_requests());
            std::thread::spawn(move || replies.forward_replies());
        }
    }
}

impl Connection {
    fn forward_requests(&self) {
        let protocol = self.link.protocol;
        while let Ok(request) = protocol.read_message(&self.client) {
            if self.is_silent() {
                self.link.state().swallowed_requests += 1;
                continue;
            }
            self.open_requests.lock().unwrap().insert(protocol.request_id(&request), request.clone());
            if (&self.server).write_all(&request).is_err() {
                break;
            }
        }
        self.close();
    }

    fn forward_replies(&self) {
        while let Ok(reply) = self.link.protocol.read_message(&self.server) {
            if self.is_silent() {
                continue;
            }
            if self.loses(&reply) || (&self.client).write_all(&reply).is_err() {
                break;
            }
        }
        self.close();
    }

    fn is_silent(&self) -> bool {
        self.number < self.link.state().silent_below
    }

    /// Whether this is the reply that the test wants lost.
    fn loses(&self, reply: &[u8]) -> bool {
        let id = self.link.protocol.replied_id(reply);
        let Some(request) = self.open_requests.lock().unwrap().remove(&id) else { return false };
        let exchange = Exchange { request: &request, reply };
        self.link.state().reply_to_lose.take_if(|matches| matches(&exchange)).is_some()
    }

    /// Over a silent link, neither side learns that the other has hung up.
    fn close(&self) {
        if !self.is_silent() {
            self.client.shutdown(Shutdown::Both).ok();
            self.server.shutdown(Shutdown::Both).ok();
        }
    }
}
