//! The things that can happen in a run.

use std::time::Duration;

use fieldpass_agent_core::{CaptureState, Error, State};
use serde_json::json;

use super::{OPERATORS, PIN, Simulation};
use crate::http::text;
use crate::phone::{Fault, answer};
use crate::{HEAD_NORTH, IT, Seeded};

/// A sign-in that idles out after 30 days has ended for a good reason, so runs stay short of that.
const LONGEST_RUN_DAYS: f64 = 25.0;

impl Simulation {
    pub(super) async fn event(&mut self, rolls_back: bool) {
        let index = self.random.below(self.handsets.len());
        let operator = OPERATORS[self.random.below(2)];
        match self.random.below(if rolls_back { 112 } else { 100 }) {
            0..26 => self.capture(index),
            26..48 => self.sync(index).await,
            48..52 => self.fetch_token(index).await,
            52..56 => {
                self.note(index, "a delayed request arrives");
                self.handsets[index].phone.link.deliver_late().await;
            }
            56..59 => self.crash_mid_request(index, false).await,
            59..62 => self.restart_phone(index),
            62..65 => {
                let error = (self.random.below(4001) as i64 - 2000)
                    * [1000, 3_600_000, 86_400_000][self.random.below(3)];
                self.note(index, &format!("the clock jumps to {error} ms out"));
                self.handsets[index].phone.clock.set_error(error);
            }
            65..74 => self.pass_time(),
            74..81 => self.change_shift(index, operator).await,
            81..82 => self.sign_out(index, operator),
            82..85 if self.hub_is_up => {
                self.trace.push("the hub goes down".into());
                self.hub.stop().await;
                self.hub_is_up = false;
            }
            _ if !self.hub_is_up => self.start_hub().await,
            82..87 => self.crash_mid_request(index, true).await,
            87..88 => self.revoke(index).await,
            88..89 => self.take_access(operator).await,
            89..91 => self.change_role(operator).await,
            91..94 => self.review().await,
            94..96 => self.publish().await,
            96..97 => self.lose_keys(index).await,
            97..100 => self.enroll(index).await,
            100..106 => self.roll_hub_back().await,
            _ => self.roll_phone_back(index).await,
        }
    }

    fn note(&mut self, index: usize, what: &str) {
        self.trace.push(format!("phone {index}: {what}"));
    }

    pub(super) async fn start_hub(&mut self) {
        if !std::mem::replace(&mut self.hub_is_up, true) {
            self.trace.push("the hub comes back".into());
            self.hub.resume().await;
        }
    }

    pub(super) async fn enroll(&mut self, index: usize) {
        if self.handsets[index].phone.state().unwrap() != State::Unenrolled {
            return;
        }
        self.note(index, "enrols");
        let handset = &mut self.handsets[index];
        let device = handset.phone.enroll(&self.hub.link().await).await.unwrap().to_string();
        (handset.device, handset.has_backup) = (Some((device, self.trace.len())), false);
        self.change_shift(index, OPERATORS[index]).await;
    }

    fn capture(&mut self, index: usize) {
        let count = [1, 1, 2, 5, 40][self.random.below(5)];
        self.note(index, &format!("captures {count}"));
        let phone = &self.handsets[index].phone;
        let photo = self.random.chance(12).then(|| {
            let size = self.random.below(150_000);
            self.random.bytes(size)
        });
        let payloads: Vec<String> =
            (0..count).map(|_| json!({ "value": self.random.number() }).to_string()).collect();
        let files: Vec<_> = photo.iter().map(|content| phone.file("photo.jpg", content)).collect();
        if phone.state().unwrap() == State::Locked {
            phone.unlock(PIN).unwrap();
        }
        match phone.capture_many(
            "reading",
            &payloads.iter().map(String::as_bytes).collect::<Vec<_>>(),
            &files,
        ) {
            Ok(captured) => {
                let status = phone.status().unwrap();
                let (device, author) = (status.device_id.unwrap().to_string(), status.operator.unwrap());
                for (captured, payload) in captured.iter().zip(payloads) {
                    self.ledger.acknowledged(
                        captured.id.to_string(),
                        index,
                        &device,
                        &author,
                        payload,
                        photo.as_deref(),
                    );
                }
            }
            Err(Error::NotAllowed { .. }) => {}
            Err(error) => panic!("a capture failed: {error:?}"),
        }
    }

    /// Until the link is healed, each request may meet any fault.
    fn spoil_link(&mut self, index: usize) {
        let (mut random, percent) = (Seeded(self.random.number()), [0, 20, 50, 85][self.random.below(4)]);
        self.handsets[index].phone.link.set(move |request| {
            match random.chance(percent).then(|| random.below(12)) {
                None => Fault::None,
                Some(0) => Fault::Offline,
                Some(1) => Fault::DropRequest,
                Some(2..=4) => Fault::DropReply,
                Some(5) => Fault::TimeOut,
                Some(6) => Fault::Duplicate,
                Some(7) => Fault::Delay,
                Some(8) => answer([200, 302, 413, 429, 502][random.below(5)], "<html>"),
                Some(9) => answer(
                    400,
                    json!({ "error": "invalid_grant", "code": "device_revoked", "detail": "Forged." })
                        .to_string(),
                ),
                Some(10) if !request.body().is_empty() && request.uri().path().contains("/device/") => {
                    Fault::AlterRequest(|body| body[0] ^= 1)
                }
                Some(_) => Fault::AlterReply(Box::new(|reply| {
                    let half = reply.body().len() / 2;
                    reply.body_mut().truncate(half);
                })),
            }
        });
    }

    fn expect_only_link_trouble<T>(&self, index: usize, result: Result<T, Error>) {
        self.handsets[index].phone.link.heal();
        if let Err(error) = result {
            assert!(
                matches!(error, Error::Unreachable { .. } | Error::Refused(_) | Error::NotAllowed { .. }),
                "{error:?}"
            );
        }
    }

    async fn sync(&mut self, index: usize) {
        self.note(index, "syncs");
        self.spoil_link(index);
        let result = self.handsets[index].phone.sync().await;
        self.expect_only_link_trouble(index, result);
        let handset = &self.handsets[index];
        for operator in OPERATORS {
            let documents = handset.phone.as_operator(operator).read("orders").unwrap_or_default();
            let device = handset.device.as_ref().map(|(device, _)| device.as_str()).unwrap_or_default();
            documents
                .iter()
                .for_each(|document| self.ledger.check_read(device, operator, document.key.parse().unwrap()));
        }
    }

    async fn fetch_token(&mut self, index: usize) {
        self.note(index, "asks for a token");
        self.spoil_link(index);
        let result = self.handsets[index].phone.access_token().await;
        self.expect_only_link_trouble(index, result);
    }

    /// The hub has handled a request, and one side dies before the agent hears so.
    async fn crash_mid_request(&mut self, index: usize, is_the_hub: bool) {
        let path = ["sync", "sync", "token", "attachments"][self.random.below(4)];
        self.note(
            index,
            &format!("syncs, and {} crashes at {path}", if is_the_hub { "the hub" } else { "the app" }),
        );
        let phone = &self.handsets[index].phone;
        let (held, release) = phone.link.hold_next(path);
        let crash = async {
            held.await.unwrap();
            if is_the_hub {
                self.hub.restart().await;
                drop(release);
                std::future::pending::<()>().await;
            }
        };
        let result =
            tokio::select! { biased; () = crash => Ok(()), result = phone.sync() => result.map(drop) };
        self.expect_only_link_trouble(index, result);
        self.handsets[index].phone.restart();
    }

    fn restart_phone(&mut self, index: usize) {
        let phone = &mut self.handsets[index].phone;
        phone.keys.set_locked(true);
        phone.reboot();
        assert!(phone.capture("reading", b"0", &[]).is_err());
        phone.keys.set_locked(false);
        self.ledger.may_hold("time_uncertain", index);
        self.note(index, "reboots, with its keys locked at first");
    }

    fn pass_time(&mut self) {
        let hours = [0.1, 1.0, 5.0, 9.0, 30.0, 200.0][self.random.below(6)];
        if self.days_passed + hours / 24.0 < LONGEST_RUN_DAYS {
            self.days_passed += hours / 24.0;
            self.trace.push(format!("{hours} hours pass"));
            self.hub.world.pass(Duration::from_secs_f64(hours * 3600.0));
        }
    }

    async fn change_shift(&mut self, index: usize, operator: &'static str) {
        self.note(index, &format!("{operator} takes over"));
        let handset = &mut self.handsets[index];
        if handset.signed_in.iter().any(|(email, _)| *email == operator) {
            handset.phone.switch_operator(operator, Some(PIN)).unwrap();
        } else if self.hub_is_up {
            match handset.phone.login(operator).await {
                Ok(()) => {
                    handset.signed_in.push((operator, self.trace.len()));
                    if self.random.chance(3) {
                        handset.phone.set_pin(PIN).unwrap();
                    }
                }
                Err(Error::Denied(_) | Error::NotAllowed { .. }) => {
                    let is_lost =
                        handset.device.as_ref().is_some_and(|(device, _)| self.ledger.is_revoked(device));
                    assert!(
                        is_lost || self.troubled.contains(operator),
                        "{operator} was turned away for no reason"
                    );
                }
                Err(error) => panic!("a sign-in failed: {error:?}"),
            }
        }
    }

    fn sign_out(&mut self, index: usize, operator: &'static str) {
        self.note(index, &format!("{operator} signs out"));
        let result = self.handsets[index].phone.as_operator(operator).logout();
        self.expect_only_link_trouble(index, result);
        self.handsets[index].signed_in.retain(|(email, _)| *email != operator);
    }

    async fn revoke(&mut self, index: usize) {
        let Some((device, _)) =
            self.handsets[index].device.clone().filter(|(device, _)| !self.ledger.is_revoked(device))
        else {
            return;
        };
        self.note(index, "is revoked");
        self.hub.revoke(&device).await;
        self.ledger.cut_off(&self.hub, &device, self.trace.len()).await;
        self.ledger.may_hold("device_revoked", index);
        self.handsets[index].signed_in.clear();
    }

    async fn take_access(&mut self, operator: &'static str) {
        if !self.troubled.insert(operator) {
            return;
        }
        if self.random.chance(50) {
            self.trace.push(format!("{operator} is disabled"));
            self.hub.disable(operator).await;
        } else {
            self.trace.push(format!("{operator} loses their grants"));
            self.hub.grants(operator, json!({ "action": "revoke", "app": "field" })).await.ok();
        }
        self.ledger.cut_off(&self.hub, operator, self.trace.len()).await;
        self.handsets
            .iter_mut()
            .for_each(|handset| handset.signed_in.retain(|(email, _)| *email != operator));
    }

    async fn change_role(&mut self, operator: &'static str) {
        if !self.troubled.contains(operator) {
            let action = ["grant", "revoke"][self.random.below(2)];
            self.trace.push(format!("{action} a second role for {operator}"));
            self.hub
                .grants(
                    operator,
                    json!({ "action": action, "app": "field", "role": "supervisor", "plant": "north" }),
                )
                .await
                .ok();
        }
    }

    async fn review(&mut self) {
        let held = self.hub.get(HEAD_NORTH, "/quarantine?limit=3").await.ok();
        for id in held["items"].as_array().unwrap().iter().map(|item| text(&item["id"])) {
            let action = ["release", "discard"][self.random.below(2)];
            self.trace.push(format!("a reviewer chooses to {action} {id}"));
            self.hub
                .post(HEAD_NORTH, &format!("/quarantine/{id}/{action}"), json!({ "reason": "simulated" }))
                .await
                .ok();
            self.ledger.reviewed(id);
        }
    }

    /// A document is named for the event that published it.
    async fn publish(&mut self) {
        self.trace.push("a document is published".into());
        self.hub.publish(&self.trace.len().to_string(), json!({ "plant": "north", "body": 0 })).await;
    }

    async fn lose_keys(&mut self, index: usize) {
        self.note(index, "loses its keys and enrols again");
        let handset = &mut self.handsets[index];
        // Copies of what the hub once took go with the keys. That matters only if it has lost them since.
        let sent = handset
            .phone
            .captures(usize::MAX)
            .unwrap()
            .into_iter()
            .filter(|entry| entry.state != CaptureState::Queued);
        let sent: Vec<String> = sent.map(|entry| entry.id.to_string()).collect();
        handset.phone.keys.lose_all();
        handset.phone.restart();
        handset.signed_in.clear();
        self.ledger.may_hold("recovered", index);
        self.enroll(index).await;
        if self.hub_backup.is_some() {
            self.ledger.write_off(&self.hub, &self.handsets, |id| sent.iter().any(|sent| sent == id)).await;
        }
    }

    async fn roll_hub_back(&mut self) {
        let Some(backed_up) = self.hub_backup else {
            self.trace.push("the hub is backed up".into());
            self.hub_backup = Some(self.trace.len());
            return self.hub.back_up().await;
        };
        self.trace.push("the hub is restored".into());
        self.hub.restore().await;
        for (index, handset) in self.handsets.iter_mut().enumerate() {
            // Sign-ins and enrolments that the hub has forgotten end by its signed word.
            handset.signed_in.retain(|(_, since)| *since < backed_up);
            if let Some((device, _)) = handset.device.as_ref().filter(|(_, since)| *since > backed_up) {
                self.ledger.forgotten(&self.hub, device, self.trace.len()).await;
            }
            // Copies older than a week are gone, and leave a gap before the rest.
            ["device_forgotten", "broken_chain", "attachment_lost"]
                .into_iter()
                .for_each(|reason| self.ledger.may_hold(reason, index));
        }
        self.ledger.write_off(&self.hub, &self.handsets, |_| true).await;
    }

    async fn roll_phone_back(&mut self, index: usize) {
        let handset = &mut self.handsets[index];
        if !std::mem::replace(&mut handset.has_backup, true) {
            handset.phone.back_up();
            return self.note(index, "is backed up");
        }
        // After a wipe the keys are gone, and a restored folder is as after lost keys.
        if handset.phone.state().unwrap() == State::Unenrolled {
            return;
        }
        handset.phone.restore();
        handset.signed_in.clear();
        self.note(index, "is restored");
        self.ledger.rolled_back(index);
        self.ledger.write_off(&self.hub, &self.handsets, |_| true).await;
    }

    pub(super) async fn finish_syncing(&mut self, index: usize) {
        let Some((device, _)) = &self.handsets[index].device else { return };
        let phone = &self.handsets[index].phone;
        loop {
            match phone.sync().await {
                Ok(report) => return assert_eq!(report.pending, 0),
                Err(Error::NotAllowed { state: State::Unenrolled, .. }) => return,
                Err(Error::Refused(reason)) if reason.code == "upload_closed" => {
                    self.hub
                        .post(
                            IT,
                            &format!("/devices/{device}/extend-upload"),
                            json!({ "reason": "simulated" }),
                        )
                        .await
                        .ok();
                }
                Err(error) => panic!("a sync failed on a sound link: {error:?}"),
            }
        }
    }
}
