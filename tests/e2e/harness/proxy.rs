//! A proxy on loopback between hvdf and one server, which fails as a network does: it goes silent, or loses a reply.

use std::collections::{HashMap, HashSet};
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
    /// So are these.
    silenced: HashSet<u64>,
    swallowed_requests: u64,
    reply_to_lose: Option<ReplyToLose>,
    is_stopped: bool,
}

struct ReplyToLose {
    matches: Box<dyn Fn(&Exchange) -> bool + Send>,
    then: ConnectionFate,
}

/// What becomes of the connection on which a reply is lost.
#[derive(Debug, Clone, Copy)]
pub(crate) enum ConnectionFate {
    Closed,
    /// For good, while all other connections work.
    Silent,
}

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

    /// Waits for the next exchange that `matches`, and keeps its reply from the client.
    #[track_caller]
    pub(crate) fn lose_reply(&self, then: ConnectionFate, matches: impl Fn(&Exchange) -> bool + Send + 'static) {
        self.link.state().reply_to_lose = Some(ReplyToLose { matches: Box::new(matches), then });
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
            match self.fate_after(&reply) {
                Some(ConnectionFate::Closed) => break,
                Some(ConnectionFate::Silent) => {
                    self.link.state().silenced.insert(self.number);
                }
                None => {
                    if (&self.client).write_all(&reply).is_err() {
                        break;
                    }
                }
            }
        }
        self.close();
    }

    fn is_silent(&self) -> bool {
        let state = self.link.state();
        self.number < state.silent_below || state.silenced.contains(&self.number)
    }

    /// `None` unless this is the reply that the test wants lost.
    fn fate_after(&self, reply: &[u8]) -> Option<ConnectionFate> {
        let id = self.link.protocol.replied_id(reply);
        let request = self.open_requests.lock().unwrap().remove(&id)?;
        let exchange = Exchange { request: &request, reply };
        self.link.state().reply_to_lose.take_if(|wanted| (wanted.matches)(&exchange)).map(|wanted| wanted.then)
    }

    /// Over a silent link, neither side learns that the other has hung up.
    fn close(&self) {
        if !self.is_silent() {
            self.client.shutdown(Shutdown::Both).ok();
            self.server.shutdown(Shutdown::Both).ok();
        }
    }
}
