//! Emails a person one of the hub's messages.

use fieldpass_protocol::ids::UserId;

use crate::base::outbound::DeliveryError;
use crate::directory::people;
use crate::platform::messages::{self, MessageId};
use crate::platform::notices::Letter;
use crate::platform::state::Platform;

pub async fn send(platform: &Platform, to: UserId, message: MessageId) -> Result<(), DeliveryError> {
    if !platform.mail.is_on() {
        return Ok(());
    }
    let conn = &mut platform.db.read();
    let user = people::find(conn, to).await?.filter(|user| user.active);
    let message = messages::find(conn, message).await?;
    let Some((user, message)) = user.zip(message) else {
        return if platform.mail.has_server() {
            Err(DeliveryError::permanent("the person has been disabled"))
        } else {
            Ok(())
        };
    };
    let body = format!("{}\n\n{}{}\n", message.body, platform.issuer, message.link);
    platform.mail.send(Letter { to: user.email, subject: message.title, body }).await
}
