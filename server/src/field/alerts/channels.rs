//! A plant's channels in Teams or Slack, which hear of its alerts by incoming webhook.

use fieldpass_protocol::ids::{OrgId, PlantId};
use fieldpass_protocol::time::Timestamp;
use fieldpass_protocol::{json, words};
use http::{Request, header};
use serde_json::{Value, json};
use url::Url;

use crate::base::db::{Conn, DbResult, Tx, record, sql, word_column};
use crate::base::outbound::{CallError, DeliveryError, Reach};
use crate::directory::{orgs, plants};
use crate::platform::audit::{Actor, Event};
use crate::platform::authority::PlantAuthority;
use crate::platform::error::{OpError, OpResult};
use crate::platform::ids::ChannelId;
use crate::platform::journal::Revoked;
use crate::platform::messages::Message;
use crate::platform::notices::Notice;
use crate::platform::state::Platform;
use crate::platform::{pages, supplied_addresses};

const MOST_AT_A_PLANT: usize = 5;

words! {
    pub enum ChatService {
        Teams = "teams",
        Slack = "slack",
    }
}
word_column!(ChatService);

impl ChatService {
    /// Neither reads the text as markup, so a label cannot mention anyone or hide a link.
    fn body(self, message: &Message, link: &str) -> Value {
        match self {
            Self::Slack => {
                let plain = |text: &str| json!({ "type": "section", "text": { "type": "plain_text", "text": text, "emoji": false } });
                let preview = message.title.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;");
                let open = json!({ "type": "section", "text": { "type": "mrkdwn", "text": format!("<{}|Open in Fieldpass>", link.replace('&', "&amp;")) } });
                json!({ "text": preview, "mrkdwn": false, "blocks": [plain(&message.title), plain(&message.body), open] })
            }
            Self::Teams => {
                let plain = |text: &str, weight| json!({ "type": "RichTextBlock", "inlines": [{ "type": "TextRun", "text": text, "weight": weight }] });
                let lines = message.body.lines().map(|line| plain(line, "Default"));
                let card = json!({
                    "type": "AdaptiveCard",
                    "version": "1.2",
                    "body": Vec::from_iter([plain(&message.title, "Bolder")].into_iter().chain(lines)),
                    "actions": [{ "type": "Action.OpenUrl", "title": "Open in Fieldpass", "url": link }],
                });
                json!({ "type": "message", "attachments": [{ "contentType": "application/vnd.microsoft.card.adaptive", "contentUrl": null, "content": card }] })
            }
        }
    }
}

record! {
    pub struct Channel {
        pub id: ChannelId,
        org_id: OrgId,
        pub plant_id: PlantId,
        pub service: ChatService,
        pub host: String,
        sealed_url: Vec<u8>,
        /// Whoever added it may not have the hub call a private address.
        is_guarded: bool,
        pub tried_at: Option<Timestamp>,
        /// Why the last try failed.
        pub failure: Option<String>,
    }
}

fn seal_context(id: ChannelId) -> String {
    format!("chat channel {id}")
}

pub async fn list(conn: &mut Conn, authority: &PlantAuthority) -> DbResult<Vec<Channel>> {
    let query = authority.limit_to_plants(
        sql!("SELECT * FROM chat_channels WHERE org_id = $1", authority.org),
        " AND plant_id",
    );
    query.push(" ORDER BY plant_id, id").all(conn).await
}

async fn require(conn: &mut Conn, authority: &PlantAuthority, id: ChannelId) -> OpResult<Channel> {
    list(conn, authority)
        .await?
        .into_iter()
        .find(|channel| channel.id == id)
        .ok_or_else(|| OpError::not_found("channel"))
}

/// A Plant Head's channel must be at a public address, even in the organisation that runs the hub.
pub async fn add(
    platform: &Platform,
    authority: &PlantAuthority,
    plant: &PlantId,
    service: ChatService,
    url: &Url,
) -> OpResult<()> {
    authority.must_have_stepped_up()?;
    let conn = &mut platform.db.read();
    if !authority.covers(plant) {
        return Err(OpError::not_found("plant"));
    }
    supplied_addresses::must_be_secure("Address", url)?;
    let is_guarded =
        !authority.is_it_admin() || supplied_addresses::reach(conn, authority.org).await? == Reach::Guarded;
    if is_guarded {
        platform
            .outbound
            .preview(url)
            .await
            .map_err(|refusal| OpError::invalid(format!("Address: {refusal}.")))?;
    }
    let mut tx = platform.db.begin_in(authority.org).await?;
    plants::require(&mut tx, authority.org, plant).await?;
    if list(&mut tx, authority).await?.iter().filter(|channel| channel.plant_id == *plant).count()
        >= MOST_AT_A_PLANT
    {
        return Err(OpError::conflict(format!("A plant can have at most {MOST_AT_A_PLANT} channels.")));
    }
    let id = ChannelId::generate(authority.now);
    let host = url.host_str().unwrap_or_default().to_owned();
    sql!(
        "INSERT INTO chat_channels (id, org_id, plant_id, service, host, sealed_url, is_guarded) VALUES ($1, $2, $3, $4, $5, $6, $7)",
        id,
        authority.org,
        *plant,
        service,
        host,
        platform.keys.master.seal(&seal_context(id), url.as_str().as_bytes()),
        is_guarded
    )
    .run(&mut tx)
    .await?;
    let details = json!({ "id": id, "plant": plant, "service": service, "host": host });
    authority.did(Event::ChannelCreated).details(details).record(&mut tx).await?;
    Ok(tx.commit().await?)
}

/// It stays deleted after a restore from an earlier backup.
pub async fn delete(platform: &Platform, authority: &PlantAuthority, id: ChannelId) -> OpResult<()> {
    let mut tx = platform.db.begin_exclusive_in(authority.org).await?;
    let channel = require(&mut tx, authority, id).await?;
    remove(&mut tx, authority, &channel).await?;
    platform.journal.record(&mut tx, &[Revoked::Channel(id)], authority.now).await?;
    Ok(tx.commit().await?)
}

async fn remove(tx: &mut Tx, actor: &Actor, channel: &Channel) -> DbResult<()> {
    sql!("DELETE FROM chat_channels WHERE id = $1", channel.id).run(tx).await?;
    let details = json!({ "id": channel.id, "plant": channel.plant_id, "host": channel.host });
    actor.did(Event::ChannelDeleted).details(details).record(tx).await
}

/// Returns whether a restore had brought it back.
pub async fn replay_deletion(tx: &mut Tx, id: ChannelId, now: Timestamp) -> DbResult<bool> {
    let revived = sql!("SELECT * FROM chat_channels WHERE id = $1", id).optional::<Channel>(tx).await?;
    let Some(channel) = revived else { return Ok(false) };
    remove(tx, &Actor::the_hub(channel.org_id, now), &channel).await.map(|()| true)
}

/// Sends a message at once, and says why if it was not taken.
pub async fn test(platform: &Platform, authority: &PlantAuthority, id: ChannelId) -> OpResult<()> {
    let channel = require(&mut platform.db.read(), authority, id).await?;
    let plant = plants::require(&mut platform.db.read(), authority.org, &channel.plant_id).await?;
    let message = Message {
        title: format!("{}: a test from Fieldpass", plant.name),
        body: "This channel will hear of the plant's alerts.".into(),
        link: pages::ALERTS.into(),
    };
    let sent = send(platform, id, &message).await;
    sent.map_err(|failure| {
        OpError::conflict(format!("The message was not taken: {}.", failure.printable_cause()))
    })
}

pub async fn queue(
    tx: &mut Tx,
    org: OrgId,
    plant: &PlantId,
    message: &Message,
    now: Timestamp,
) -> DbResult<()> {
    for (channel,) in
        sql!("SELECT id FROM chat_channels WHERE org_id = $1 AND plant_id = $2", org, *plant).all(tx).await?
    {
        Notice::Chat { channel, message: message.clone() }.queue(tx, now).await?;
    }
    Ok(())
}

/// A channel that has been deleted counts as told.
pub async fn send(platform: &Platform, id: ChannelId, message: &Message) -> Result<(), DeliveryError> {
    let channel =
        sql!("SELECT * FROM chat_channels WHERE id = $1", id).optional(&mut platform.db.read()).await?;
    let Some(channel) = channel else { return Ok(()) };
    let sent = post(platform, &channel, message).await;
    let mut tx = platform.db.begin().await?;
    let failure = sent.as_ref().err().map(DeliveryError::printable_cause);
    sql!("UPDATE chat_channels SET tried_at = $2, failure = $3 WHERE id = $1", id, platform.now(), failure)
        .run(&mut tx)
        .await?;
    tx.commit().await?;
    sent
}

async fn post(platform: &Platform, channel: &Channel, message: &Message) -> Result<(), DeliveryError> {
    let url = platform
        .keys
        .master
        .open(&seal_context(channel.id), &channel.sealed_url)
        .map_err(DeliveryError::permanent)?;
    let path = match orgs::are_several(&mut platform.db.read()).await? {
        true => pages::in_org(&message.link, channel.org_id),
        false => message.link.clone(),
    };
    let body = json::to_string(&channel.service.body(message, &format!("{}{path}", platform.issuer)));
    let request = Request::post(url).header(header::CONTENT_TYPE, "application/json").body(body.into_bytes());
    let reach = if channel.is_guarded { Reach::Guarded } else { Reach::Anywhere };
    let reply = platform.outbound.call_within(reach, request.map_err(CallError::from)?).await;
    DeliveryError::unless_success(&reply.map_err(CallError::without_url)?, platform.now())
}
