//! `exec --watch`: staying beside a command, to restart it or signal it when its variables change.

use super::args::ExecArgs;
use super::environment::{Variables, set_variables, variables};
use super::follow::{follow, once};
use super::output::say;
use super::{Limits, child};
use dmuss::user::{Client, Snapshot};
use dmuss_input::limits::{STATUS_POLL_TIME, STRAGGLER_TIME};
use dmuss_proto::Result;
use rustix::process::{self, Pid, Signal, WaitOptions};
use std::collections::HashSet;
use std::io::{self, IsTerminal};
use std::os::unix::process::CommandExt;
use std::process::ExitCode;
use std::task::Poll;
use tokio::signal::unix::{self, SignalKind};
use tokio::sync::watch;
use tokio::time::{Instant, sleep, sleep_until};

#[derive(Clone, Copy, Debug, PartialEq)]
enum Phase {
    Running,
    /// The command was told to stop, and the next starts once it has.
    Restarting,
    /// The command was told to stop, and this process ends with it.
    Stopping,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Event {
    Changed,
    Received(Signal),
    /// Ctrl-C at a terminal, which the command has had too, and may take for something less than an end.
    Interrupted,
    GraceOver,
}

#[derive(Debug, PartialEq)]
enum Order {
    /// For the command alone.
    Tell(Signal),
    /// For all its processes. The first such order begins the grace period.
    Stop(Signal),
}

impl Phase {
    /// `on_change` is the signal that takes the place of a restart.
    fn after(self, event: Event, on_change: Option<Signal>) -> (Self, Option<Order>) {
        match (self, event, on_change) {
            (Self::Running, Event::Changed, Some(signal)) => (self, Some(Order::Tell(signal))),
            (Self::Running, Event::Changed, None) => {
                (Self::Restarting, Some(Order::Stop(Signal::TERM)))
            }
            (_, Event::Changed, _) => (self, None),
            (_, Event::Received(signal @ (Signal::TERM | Signal::INT)), _) => {
                (Self::Stopping, Some(Order::Stop(signal)))
            }
            (_, Event::Received(signal), _) => (self, Some(Order::Tell(signal))),
            (Self::Running, Event::Interrupted, _) => (self, None),
            (_, Event::Interrupted, _) => (Self::Stopping, None),
            (_, Event::GraceOver, _) => (self, Some(Order::Stop(Signal::KILL))),
        }
    }
}

pub async fn run(
    client: &Client,
    prefix: &str,
    args: &ExecArgs,
    limits: &Limits,
) -> Result<ExitCode> {
    let load = async |snapshot: &Snapshot| variables(snapshot, prefix, &args.only).await;
    let (sender, mut current) = watch::channel(once(client, load).await?);
    let reload = async |snapshot: &Snapshot| {
        let new = load(snapshot).await?;
        sender.send_if_modified(|old| std::mem::replace(old, new) != *old);
        Ok(())
    };
    tokio::select! {
        ended = keep_running(&mut current, args, limits) => ended,
        Err(error) = follow(client, prefix, args.settle, reload) => Err(error),
    }
}

async fn keep_running(
    current: &mut watch::Receiver<Variables>,
    args: &ExecArgs,
    limits: &Limits,
) -> Result<ExitCode> {
    let listen =
        |signal: Signal| Ok((signal, unix::signal(SignalKind::from_raw(signal.as_raw()))?));
    let mut signals = child::signals()
        .map(listen)
        .collect::<io::Result<Vec<_>>>()?;
    // Orphans of the command then become this process's children, and do not linger as zombies.
    #[cfg(target_os = "linux")]
    process::set_child_subreaper(Some(process::getpid())).ok();
    let mut exits = unix::signal(SignalKind::child())?;
    loop {
        let mut running = match Running::start(args, &current.borrow_and_update(), limits) {
            Ok(running) => running,
            Err(error) => return Ok(child::not_started(&args.command, &error)),
        };
        let (mut phase, mut deadline, mut was_killed) = (Phase::Running, None, false);
        let code = loop {
            // A killed process that nobody waits for stays in its group for good.
            let is_over =
                was_killed && deadline.is_some_and(|at| Instant::now() > at + STRAGGLER_TIME);
            // What the command has started may hold its port, so that must end too.
            match running.reap() {
                Some(code)
                    if phase == Phase::Running
                        || is_over
                        || !running.has_stragglers(was_killed) =>
                {
                    break code;
                }
                _ => {}
            }
            let received = std::future::poll_fn(|cx| {
                let mut arrived = signals.iter_mut().filter_map(|(signal, stream)| {
                    stream.poll_recv(cx).is_ready().then_some(*signal)
                });
                arrived.next().map_or(Poll::Pending, Poll::Ready)
            });
            let event = tokio::select! {
                signal = received => match (running.has_had(signal), signal) {
                    (true, Signal::INT) => Event::Interrupted,
                    (true, _) => continue,
                    (false, _) => Event::Received(signal),
                },
                Ok(()) = current.changed() => Event::Changed,
                () = sleep_until(deadline.unwrap_or_else(Instant::now)), if deadline.is_some() && !was_killed => Event::GraceOver,
                _ = exits.recv() => continue,
                () = sleep(STATUS_POLL_TIME), if running.code.is_some() => continue,
            };
            let order;
            (phase, order) = phase.after(event, args.signal);
            match (event, &order) {
                (Event::Changed, Some(Order::Stop(_))) => {
                    say!("note: a secret has changed; restarting the command")
                }
                (Event::GraceOver, _) => {
                    say!("warning: the command has not stopped within --grace, and is killed");
                    was_killed = true;
                }
                _ => {}
            }
            if matches!(order, Some(Order::Stop(_))) {
                deadline.get_or_insert_with(|| Instant::now() + args.grace);
            }
            if let Some(order) = order {
                running.obey(&order);
            }
        };
        if phase != Phase::Restarting {
            return Ok(ExitCode::from(code));
        }
    }
}

struct Running {
    id: Pid,
    /// It leads a process group. At a terminal it cannot, as it could then not read from it.
    has_group: bool,
    /// As a shell would give it.
    code: Option<u8>,
    /// The orphans that were sent SIGTERM.
    told: HashSet<Pid>,
}

impl Running {
    fn start(args: &ExecArgs, variables: &Variables, limits: &Limits) -> io::Result<Self> {
        let (mut command, has_group) = (
            child::command(&args.command, limits),
            !io::stdin().is_terminal(),
        );
        if has_group {
            command.process_group(0);
        }
        let started = set_variables(&mut command, variables).spawn()?;
        Ok(Self {
            id: Pid::from_child(&started),
            has_group,
            code: None,
            told: HashSet::new(),
        })
    }

    /// Waits for any child, as the orphans are among them.
    fn reap(&mut self) -> Option<u8> {
        while let Ok(Some((id, status))) = process::wait(WaitOptions::NOHANG) {
            if id == self.id {
                let code = status
                    .exit_status()
                    .or(status.terminating_signal().map(|signal| 128 + signal));
                self.code = code.map(|code| code as u8);
            }
        }
        self.code
    }

    /// Whether any process is left of a command that was told to stop and has ended. Those that no
    /// signal to a group has reached get theirs here.
    fn has_stragglers(&mut self, was_killed: bool) -> bool {
        if self.has_group {
            return process::test_kill_process_group(self.id).is_ok();
        }
        let orphans = child::children();
        for &orphan in &orphans {
            if was_killed || self.told.insert(orphan) {
                process::kill_process(
                    orphan,
                    if was_killed {
                        Signal::KILL
                    } else {
                        Signal::TERM
                    },
                )
                .ok();
            }
        }
        !orphans.is_empty()
    }

    /// A terminal sends the signals of its keys to both processes, and many commands take a second
    /// Ctrl-C as the order to quit at once.
    fn has_had(&self, signal: Signal) -> bool {
        let in_foreground = || rustix::termios::tcgetpgrp(io::stdin()) == Ok(process::getpgrp());
        matches!(signal, Signal::INT | Signal::QUIT | Signal::WINCH)
            && !self.has_group
            && in_foreground()
    }

    fn obey(&self, order: &Order) {
        match *order {
            Order::Stop(signal) if self.has_group => process::kill_process_group(self.id, signal),
            // Its id may be another process's by now.
            _ if self.code.is_some() => Ok(()),
            Order::Stop(signal) | Order::Tell(signal) => process::kill_process(self.id, signal),
        }
        .ok();
    }
}

#[cfg(test)]
mod tests {
    use super::{Event::*, Order::*, Phase::*, *};

    #[test]
    fn a_command_is_told_once_to_restart_and_never_restarted_once_told_to_stop() {
        let (term, hup) = (Signal::TERM, Signal::HUP);
        for (phase, event, on_change, expected) in [
            (
                Phase::Running,
                Changed,
                None,
                (Restarting, Some(Stop(term))),
            ),
            (
                Phase::Running,
                Changed,
                Some(hup),
                (Phase::Running, Some(Tell(hup))),
            ),
            (
                Phase::Running,
                Received(hup),
                None,
                (Phase::Running, Some(Tell(hup))),
            ),
            (Restarting, Changed, None, (Restarting, None)),
            (
                Restarting,
                Received(term),
                None,
                (Stopping, Some(Stop(term))),
            ),
            (
                Restarting,
                GraceOver,
                None,
                (Restarting, Some(Stop(Signal::KILL))),
            ),
            (Phase::Running, Interrupted, None, (Phase::Running, None)),
            (Restarting, Interrupted, None, (Stopping, None)),
            (Stopping, Changed, None, (Stopping, None)),
            (Stopping, Changed, Some(hup), (Stopping, None)),
        ] {
            assert_eq!(
                phase.after(event, on_change),
                expected,
                "{phase:?} {event:?}"
            );
        }
    }
}
