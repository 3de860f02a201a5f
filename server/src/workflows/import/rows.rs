//! Parses and checks each row of an import on its own.

use std::collections::HashMap;

use fieldpass_protocol::ids::{AppId, CountryId, PlantId, ProjectId, ProviderId, Role};
use fieldpass_protocol::time::Timestamp;
use schemars::JsonSchema;
use serde::Serialize;

use crate::access::apps::{self, App};
use crate::access::granting;
use crate::access::grants::NewGrant;
use crate::base::db::{Conn, DbResult};
use crate::base::spreadsheets::cells::{Choices, address, is_blank, parsed};
use crate::base::spreadsheets::dates::{self, DateOrder};
use crate::base::spreadsheets::{ColumnSpec, FileFault, ReadOptions, Sheet, SheetRow, Table, column, quoted};
use crate::base::text::{Email, Name};
use crate::directory::plants;
use crate::platform::authority::ItAuthority;
use crate::platform::hub_roles;
use crate::platform::place::Place;
use crate::platform::providers::Providers;

const MAX_ROWS: usize = 25_000;

const COLUMNS: [ColumnSpec; 10] = [
    column("email", &["emailaddress", "mail", "workemail", "useremail"]),
    column("name", &["fullname", "displayname"]),
    column("app", &["application", "appid"]),
    column("role", &["rolename"]),
    // Skipping a misspelt one would give a role at every plant.
    ColumnSpec {
        look_alikes: &["plant"],
        ..column("plant", &["plantid", "plantname", "plantcode", "plants", "site"])
    },
    // Skipping a misspelt one would give access that never ends.
    ColumnSpec {
        look_alikes: &["expir", "until", "valid", "enddat"],
        ..column(
            "expires_at",
            &[
                "expires",
                "expiry",
                "expirydate",
                "expiration",
                "expirationdate",
                "expireson",
                "validuntil",
                "enddate",
                "end",
                "ends",
                "lastday",
            ],
        )
    },
    column("provider", &["identityprovider"]),
    column("for_app", &[]),
    // A plain "project" or "country" is as likely to say where the person works or lives.
    column("in_project", &[]),
    column("in_country", &[]),
];

const EXPIRES_AT: usize = 5;

#[derive(Serialize, JsonSchema)]
#[schemars(rename = "ImportRow")]
pub struct CleanedRow {
    pub email: Email,
    pub name: Option<Name>,
    pub app: Option<AppId>,
    pub role: Option<Role>,
    pub plant: Option<PlantId>,
    pub expires_at: Option<Timestamp>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub provider: Option<ProviderId>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub for_app: Option<AppId>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub in_project: Option<ProjectId>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub in_country: Option<CountryId>,
}

impl CleanedRow {
    /// `None` for a row that only registers a person.
    pub fn grant(&self) -> Option<NewGrant> {
        Some(NewGrant {
            place: Place {
                plant: self.plant.clone(),
                project: self.in_project.clone(),
                country: self.in_country.clone(),
            },
            for_app: self.for_app.clone(),
            expires_at: self.expires_at,
            ..NewGrant::of(self.app.clone()?, self.role.clone()?)
        })
    }
}

pub struct ImportLookups {
    apps: Choices<AppId>,
    roles: HashMap<AppId, (App, Choices<Role>)>,
    plants: Choices<PlantId>,
    providers: Choices<ProviderId>,
}

impl ImportLookups {
    pub async fn load(providers: &Providers, conn: &mut Conn, it: &ItAuthority) -> DbResult<Self> {
        let mut all = apps::of_org(conn, it.org).await?;
        all.push(apps::load(conn, &hub_roles::console_id()).await?);
        let roles = |app: &App| Choices::new(app.roles.keys().map(|role| (role.clone(), role.to_string())));
        Ok(Self {
            apps: Choices::new(all.iter().map(|app| (app.id.clone(), app.name.to_string()))),
            roles: all
                .into_iter()
                .map(|app| (roles(&app), app))
                .map(|(roles, app)| (app.id.clone(), (app, roles)))
                .collect(),
            plants: Choices::new(
                plants::of_org(conn, it.org)
                    .await?
                    .into_iter()
                    .map(|plant| (plant.id, plant.name.to_string())),
            ),
            providers: Choices::new(providers.names()),
        })
    }

    pub fn app(&self, id: &AppId) -> Option<&App> {
        self.roles.get(id).map(|(app, _)| app)
    }

    /// Returns the valid rows, each with its number. The errors of the others go to `faults`.
    pub fn clean(
        &self,
        it: &ItAuthority,
        rows: &[SheetRow],
        options: &ReadOptions,
        faults: &mut Vec<FileFault>,
    ) -> Vec<(u32, CleanedRow)> {
        let order = options
            .date_order
            .or_else(|| dates::proven_order(rows.iter().map(|row| row.cells.get(EXPIRES_AT))));
        let each = |row: &SheetRow| match self.clean_one(it, row, order) {
            Ok(cleaned) => Some((row.number, cleaned)),
            Err((column, message)) => {
                faults.push(FileFault::of_cell(row.number, column, message));
                None
            }
        };
        // Growing the list step by step would leave its earlier copies in memory.
        let mut cleaned = Vec::with_capacity(rows.len());
        cleaned.extend(rows.iter().filter_map(each));
        cleaned
    }

    fn clean_one(
        &self,
        it: &ItAuthority,
        row: &SheetRow,
        order: Option<DateOrder>,
    ) -> Result<CleanedRow, (&'static str, String)> {
        let [email, name, app, role, plant, end, provider, for_app, project, country] =
            std::array::from_fn(|index| row.cells.get(index));
        let in_column = |column| move |message| (column, message);
        let mut cleaned = CleanedRow {
            email: address(email).map_err(in_column("email"))?,
            name: (!name.is_empty())
                .then(|| name.parse())
                .transpose()
                .map_err(|cause| ("name", format!("{cause}.")))?,
            app: self.apps.find(app).map_err(in_column("app"))?,
            role: None,
            plant: self.plants.find(plant).map_err(in_column("plant"))?,
            expires_at: (!is_blank(end))
                .then(|| dates::read(end, order))
                .transpose()
                .map_err(in_column("expires_at"))?,
            provider: self.providers.find(provider).map_err(in_column("provider"))?,
            for_app: self.apps.find(for_app).map_err(in_column("for_app"))?,
            in_project: parsed(project).map_err(in_column("in_project"))?,
            in_country: parsed(country).map_err(in_column("in_country"))?,
        };
        let Some((app, roles)) = cleaned.app.as_ref().and_then(|id| self.roles.get(id)) else {
            let is_person_alone = is_blank(role)
                && cleaned.plant.is_none()
                && cleaned.expires_at.is_none()
                && cleaned.for_app.is_none();
            return if is_person_alone {
                Ok(cleaned)
            } else {
                Err(("app", "say which app this access is for.".into()))
            };
        };
        cleaned.role = roles.find(role).map_err(in_column("role"))?;
        let grant = cleaned.grant().ok_or_else(|| ("role", format!("say which role in {}.", app.id)))?;
        granting::check(it, app, &grant).map_err(|fault| (fault.field, fault.error.detail))?;
        Ok(cleaned)
    }
}

/// If there is no `expires_at` column, a future date in an unread column is probably an end date, so it is an error.
pub fn read(file: &[u8], options: &ReadOptions, now: Timestamp) -> Result<Table, FileFault> {
    let mut sheet = Sheet::open(file, &COLUMNS, options)?;
    let has_end_dates = sheet.has_column("expires_at");
    let may_be_end_date = |cell: &str| !has_end_dates && is_future_date(cell, now);
    let mut table = sheet.table(MAX_ROWS, may_be_end_date)?;
    if let Some(cell) = sheet.find_unread(&table, may_be_end_date)? {
        let advice =
            "may be an end date, in a column that is not read. Head that column expires_at, or remove it.";
        table.faults.push(FileFault::of_cell(
            cell.row,
            "expires_at",
            format_args!("{} {advice}", quoted(&cell.text)),
        ));
    }
    Ok(table)
}

/// A bare number does not count as a date.
fn is_future_date(cell: &str, now: Timestamp) -> bool {
    cell.parse::<f64>().is_err()
        && DateOrder::ALL.iter().any(|order| dates::read(cell, Some(*order)).is_ok_and(|date| date > now))
}
