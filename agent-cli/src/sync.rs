//! The `sync` command: syncs once, or for as long as it is left running.

use fieldpass_agent_core::{Agent, Event, Report, Result, State};
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::broadcast::Receiver;

use crate::output::{self, Output, counted};

pub async fn once(agent: &Agent, output: Output) -> Result<()> {
    let (report, result) = agent.sync_reporting().await;
    // A script wants the figures either way. A person needs them only if something moved.
    if result.is_ok() || output.json || has_moved(&report) {
        show(&report, output)?;
    }
    result
}

/// Prints the first sync's report, and then each that says something new.
pub async fn watch(agent: &Agent, output: Output) -> Result<()> {
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut terminate = signal(SignalKind::terminate())?;
    let mut network_is_back = signal(SignalKind::user_defined1())?;
    let mut printer = Printer { events: agent.events(), output, last: None };
    let mut watching = std::pin::pin!(agent.watch());
    let ended = loop {
        tokio::select! {
            ended = &mut watching => break ended.map(drop),
            event = printer.events.recv() => event.map_or(Ok(()), |event| printer.print(event))?,
            _ = network_is_back.recv() => agent.nudge(),
            _ = interrupt.recv() => break Ok(()),
            _ = terminate.recv() => break Ok(()),
        }
    };
    printer.drain()?;
    ended
}

struct Printer {
    events: Receiver<Event>,
    output: Output,
    last: Option<State>,
}

impl Printer {
    fn print(&mut self, event: Event) -> Result<()> {
        match event {
            Event::Synced(report)
                if self.last.replace(report.state) != Some(report.state)
                    || has_moved(&report)
                    || !report.warnings.is_empty() =>
            {
                return show(&report, self.output);
            }
            Event::Retrying { after, error } => {
                output::note(format_args!("{error} Trying again in {:.1} s.", after.as_secs_f32()))
            }
            _ => {}
        }
        Ok(())
    }

    fn drain(&mut self) -> Result<()> {
        while !self.events.is_empty() {
            // An error here only means that some events were missed.
            if let Ok(event) = self.events.try_recv() {
                self.print(event)?;
            }
        }
        Ok(())
    }
}

fn has_moved(report: &Report) -> bool {
    report.delivered + report.held + report.pulled > 0 || report.wiped
}

fn show(report: &Report, output: Output) -> Result<()> {
    report.warnings.iter().for_each(output::note);
    output.show(report, || {
        let Report { state, delivered, held, pulled, pending, .. } = report;
        let moved = format!(
            "{} delivered, {held} held, {pending} left to send; {} pulled.",
            counted(*delivered, "capture"),
            counted(*pulled, "document")
        );
        if report.wiped {
            format!("{moved} This device was revoked, and has erased itself.")
        } else {
            format!("{moved} State: {state}.")
        }
    })
}
