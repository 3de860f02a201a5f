//! `demo --sample`: two weeks of readings and hazard reports, as two plants' phones might have sent them.

mod gauge;
mod story;

use std::collections::BTreeMap;

use fieldpass_protocol::capture::{Attachment, Header, Position, Record};
use fieldpass_protocol::encoding::Digest;
use fieldpass_protocol::ids::{AppId, CaptureId, ChainId, DeviceId, OrgId, PlantId};
use fieldpass_protocol::keys::KeyPair;
use fieldpass_protocol::lease::LeaseId;
use fieldpass_protocol::sync::AttachmentKey;
use fieldpass_protocol::time::{DAY, MINUTE, Timestamp};
use fieldpass_protocol::{json, random};
use object_store::ObjectStoreExt;
use serde_json::json;

use self::story::{PLANTS, SampleCapture};
use super::forms;
use crate::base::db::{Json, Tx, facts, sql};
use crate::base::search;
use crate::base::text::literal;
use crate::directory::devices::Device;
use crate::directory::people::User;
use crate::directory::plants::{self, PlantChange};
use crate::field::attachments::blobs;
use crate::field::captures::{self, CaptureStatus};
use crate::field::records::readers::Reader;
use crate::field::records::selection::{RecordFilter, Selection};
use crate::field::records::thresholds::{self, Comparison, NewThreshold};
use crate::fronts::hub::Hub;
use crate::platform::audit::{self, Actor};
use crate::platform::authority::ItAuthority;
use crate::platform::error::{OpError, OpResult};
use crate::platform::version::Expected;

/// Only once for a database, so that a demo that is started again carries on.
pub async fn add(hub: &Hub) -> OpResult<()> {
    let mut tx = hub.db.begin_exclusive().await?;
    let mark = random::text::<9>().into_bytes();
    if facts::get_or_insert(&mut tx, "demo sample", mark.clone()).await? != mark {
        return Ok(());
    }
    forms::publish_once(&mut tx, hub.now()).await?;
    let org = audit::first_org(&mut tx).await?.ok_or_else(|| OpError::not_found("organisation"))?;
    tx.commit().await?;

    let it = ItAuthority::of_the_hub(Actor::the_hub(org, hub.now()));
    let app: AppId = literal("field");
    let selection =
        Selection::of(&hub.field, Reader::of(hub, &it, &app).await?, RecordFilter::default()).await?;
    let mut all = Vec::new();
    for plant in &PLANTS {
        let id: PlantId = literal(plant.id);
        let name = plants::require(&mut hub.db.read(), org, &id).await?.name;
        let change = PlantChange { name, time_zone: Some(literal(plant.time_zone)) };
        let zone = plants::change(&hub.db, &it, &id, change, Expected::Anything).await?.time_zone;
        let severe = NewThreshold {
            plant: id,
            form: "hazard".into(),
            answer: "severity".into(),
            only_for: None,
            comparison: Comparison::Is,
            value: literal("high"),
        };
        thresholds::add(&hub.db, &selection, severe).await?;
        all.extend(plant.captures(&zone, hub.now()));
    }
    all.sort_by_key(|capture| capture.at);

    let mut tx = hub.db.begin_in(org).await?;
    let mut phones = BTreeMap::new();
    for capture in all {
        let (device, position) = match phones.remove(capture.phone) {
            Some(phone) => phone,
            None => enrol(&mut tx, org, &app, &capture, hub.now()).await?,
        };
        let next = deliver(hub, &mut tx, &device, position, &capture).await?;
        phones.insert(capture.phone, (device, next));
    }
    Ok(tx.commit().await?)
}

/// Its key is thrown away, so it never makes contact.
async fn enrol(
    tx: &mut Tx,
    org: OrgId,
    app: &AppId,
    first: &SampleCapture,
    now: Timestamp,
) -> OpResult<(Device, Position)> {
    let key = KeyPair::from_pkcs8(&KeyPair::generate_pkcs8()).map_err(OpError::internal)?.public();
    let insert = sql!(
        "INSERT INTO devices (id, org_id, plant_id, app_id, label, label_key, jkt, public_key, status, enrolled_at, last_contact_at)
         VALUES ($1, $2, $3, $4, $5, $6, $7, $8, 'active', $9, $10) RETURNING *",
        DeviceId::generate(first.at - DAY),
        org,
        first.plant.to_owned(),
        *app,
        first.phone.to_owned(),
        search::key(first.phone),
        key.thumbprint(),
        Json(key),
        first.at - DAY,
        now
    );
    let device: Device = insert.one(tx).await?;
    let position = Position::first(device.id, ChainId::generate(first.at), 1);
    Ok((device, position))
}

async fn store_photo(hub: &Hub, tx: &mut Tx, position: &Position, jpeg: Vec<u8>) -> OpResult<Attachment> {
    let file = Attachment {
        sha256: Digest::of(&jpeg),
        size: jpeg.len() as u64,
        name: story::PHOTO.into(),
        media_type: "image/jpeg".into(),
    };
    let path = blobs::file_path(AttachmentKey { device: position.device, sha256: file.sha256 });
    hub.field.blobs.store.put(&path, jpeg.into()).await.map_err(blobs::unavailable)?;
    sql!(
        "INSERT INTO attachments (device_id, sha256, size, uploader_id, status, received, attempt, first_seq, named)
         VALUES ($1, $2, $3, $1, 'stored', 0, 1, $4, 1) ON CONFLICT (device_id, sha256) DO UPDATE SET named = attachments.named + 1",
        position.device,
        file.sha256,
        file.size,
        position.seq
    )
    .run(tx)
    .await?;
    Ok(file)
}

/// Returns the next position in the phone's chain.
async fn deliver(
    hub: &Hub,
    tx: &mut Tx,
    device: &Device,
    position: Position,
    sample: &SampleCapture,
) -> OpResult<Position> {
    let operator = sql!(
        "SELECT * FROM current_users WHERE org_id = $1 AND email_key = $2 ORDER BY active DESC LIMIT 1",
        device.org_id,
        sample.operator.to_owned()
    );
    let operator: Option<User> = operator.optional(tx).await?;
    let mut attachments = Vec::new();
    if let Some(pressure) = sample.gauge_shows {
        attachments
            .push(store_photo(hub, tx, &position, gauge::photo(pressure).map_err(OpError::internal)?).await?);
    }
    let names_files = !attachments.is_empty();
    let header = Header {
        kind: literal(sample.form),
        lease: LeaseId([0; 12]),
        uncertain: false,
        attachments,
        skew: 0,
        at: sample.at.millis(),
    };
    let payload = json!({ "form": sample.form, "version": 1, "values": sample.values }).to_string();
    let record =
        Record { header, payload: json::payload(payload.as_bytes()).map_err(OpError::internal)? }.to_bytes();
    let hash = position.hash(&record);
    let received_at = (sample.at + 12 * MINUTE).min(hub.now());
    captures::count_arrivals(tx, device, 1, received_at).await?;
    let feed_position = captures::take_feed_positions(tx, &device.app_id, 1).await?.start;
    sql!(
        "INSERT INTO captures (id, batch_id, org_id, app_id, plant_id, device_id, chain_id, seq, prev, operator_id, operator_email,
           captured_at, received_at, status, missing, position, listed, names_files, size, record)
         VALUES ($1, '', $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12, $13, 0, $14, $15, $15, $16, $17)",
        CaptureId::of(hash),
        device.org_id,
        device.app_id,
        device.plant_id,
        device.id,
        position.chain,
        position.seq,
        position.prev,
        operator.map(|user| user.id),
        sample.operator.to_owned(),
        sample.at,
        received_at,
        CaptureStatus::Delivered,
        feed_position,
        names_files,
        record.len() as u64,
        record
    )
    .run(tx)
    .await?;
    Ok(position.next(hash))
}
