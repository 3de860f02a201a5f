//! What the hub tells people. Each message shows in its pages, and is emailed if mail is set up.

use std::time::Duration;

use fieldpass_protocol::ids::UserId;
use fieldpass_protocol::time::{DAY, Timestamp};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::base::db::{Conn, DbResult, Tx, hub_id, record, sql};
use crate::platform::audit::Actor;
use crate::platform::notices::{Notice, NoticeKind};
use crate::platform::steady_time::TimeReading;

const KEPT: Duration = DAY.saturating_mul(90);
const SHOWN: u32 = 100;

hub_id!(MessageId, "a message's id");

#[derive(Clone, Serialize, Deserialize)]
pub struct Message {
    pub title: String,
    pub body: String,
    /// A path on the hub.
    pub link: String,
}

record! {
    #[derive(Serialize, JsonSchema)]
    #[schemars(rename = "Message")]
    pub struct Received {
        pub title: String,
        pub body: String,
        pub link: String,
        pub at: Timestamp,
        pub is_read: bool,
    }
}

pub async fn tell(tx: &mut Tx, actor: &Actor, people: &[UserId], message: &Message) -> DbResult<()> {
    for user in people {
        let id = MessageId::generate(actor.now);
        sql!(
            "INSERT INTO messages (id, user_id, title, body, link, at, is_read) VALUES ($1, $2, $3, $4, $5, $6, FALSE)",
            id,
            *user,
            message.title,
            message.body,
            message.link,
            actor.now
        )
        .run(tx)
        .await?;
        Notice::About { org: actor.org, user: *user, what: NoticeKind::Email { message: id } }
            .queue(tx, actor.now)
            .await?;
    }
    Ok(())
}

pub async fn find(conn: &mut Conn, id: MessageId) -> DbResult<Option<Received>> {
    sql!("SELECT * FROM messages WHERE id = $1", id).optional(conn).await
}

/// The latest, newest first.
pub async fn of(conn: &mut Conn, user: UserId) -> DbResult<Vec<Received>> {
    sql!("SELECT * FROM messages WHERE user_id = $1 ORDER BY id DESC LIMIT $2", user, SHOWN).all(conn).await
}

pub async fn unread(conn: &mut Conn, user: UserId) -> DbResult<u64> {
    Ok(sql!("SELECT COUNT(*) FROM messages WHERE user_id = $1 AND NOT is_read", user)
        .one::<(u64,)>(conn)
        .await?
        .0)
}

pub async fn mark_read(tx: &mut Tx, user: UserId) -> DbResult<()> {
    sql!("UPDATE messages SET is_read = TRUE WHERE user_id = $1 AND NOT is_read", user)
        .run(tx)
        .await
        .map(drop)
}

pub async fn sweep(tx: &mut Tx, time: TimeReading) -> DbResult<()> {
    sql!("DELETE FROM messages WHERE at < $1", time.before(KEPT)).run(tx).await.map(drop)
}
