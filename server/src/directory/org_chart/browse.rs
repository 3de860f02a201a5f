//! Looking through the chart.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::Position;
use crate::access::effective;
use crate::access::templates::{Template, Templates};
use crate::base::db::{Conn, sql};
use crate::base::text::{Name, containing};
use crate::directory::people::{Person, User};
use crate::fronts::web::problem::{Outcome, Problem};
use crate::platform::authority::Auditor;
use crate::platform::paging::{Page, Paging};

const PEOPLE_SHOWN: u32 = 100;

#[derive(Default, Deserialize, JsonSchema)]
pub struct Filter {
    /// Part of an id, a title or a department.
    pub q: Option<Name>,
    /// Only those directly below it.
    pub parent: Option<Name>,
    /// Only those with no parent.
    #[serde(default)]
    pub top: bool,
}

pub async fn list(
    conn: &mut Conn,
    reader: &Auditor,
    filter: &Filter,
    paging: &Paging,
) -> Outcome<Page<Position>> {
    let mut query = sql!("SELECT * FROM positions WHERE org_id = $1", reader.org)
        .filter(" AND parent_id = ", &filter.parent)
        .push(if filter.top { " AND parent_id IS NULL" } else { "" })
        .filter(" AND id > ", &paging.after::<Name>()?);
    if let Some(q) = &filter.q {
        query = query.push(" AND search_key LIKE ").value(&containing(q.as_str())).push(" ESCAPE '!'");
    }
    Ok(paging.page(paging.order(query, "id").all(conn).await?, |position: &Position| position.id.clone()))
}

#[derive(Serialize, JsonSchema)]
#[schemars(rename = "PositionInFull")]
pub struct InFull {
    #[serde(flatten)]
    pub position: Position,
    /// From the top down.
    pub above: Vec<Position>,
    /// For each app, its own template or the one that it inherits.
    pub templates: Vec<Template>,
    /// The first hundred.
    pub people: Vec<Person>,
}

pub async fn one(conn: &mut Conn, reader: &Auditor, id: &Name) -> Outcome<InFull> {
    let position =
        super::find(conn, reader.org, id.as_str()).await?.ok_or_else(|| Problem::not_found("position"))?;
    let mut above = super::down_to(conn, reader.org, &position).await?;
    above.pop();
    let templates =
        Templates::of(conn, reader.org, None, &position.upwards().map(Into::into).collect::<Vec<_>>())
            .await?;
    let people = sql!(
        "SELECT * FROM users WHERE position_id = $1 AND (org_id = $2) = TRUE AND active ORDER BY email_key LIMIT $3",
        *id,
        reader.org,
        PEOPLE_SHOWN
    );
    Ok(InFull {
        templates: effective::applying(Some(&position), &[], &templates).into_iter().cloned().collect(),
        people: people.all::<User>(conn).await?.into_iter().map(Into::into).collect(),
        position,
        above,
    })
}
