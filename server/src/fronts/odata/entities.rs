//! Reads one entity set's rows, and writes them as OData's JSON.

use fieldpass_protocol::json;
use fieldpass_protocol::limits::MIB;
use serde_json::json;

use super::model::EntitySet;
use super::query::{Options, SkipToken};
use crate::base::spreadsheets::writing::Cell;
use crate::field::records::list::{self, ListKey, VersionPage};
use crate::field::records::names::RecordNames;
use crate::field::records::selection::{Moment, Selection};
use crate::field::records::table::{DataType, TableRecord};
use crate::field::records::{detail, export};
use crate::fronts::hub::Hub;
use crate::platform::error::{OpError, OpResult};

/// Large, since a token may be allowed only 60 requests a minute.
const PAGE_ROWS: u64 = 5000;
const PAGE_BYTES: usize = 8 * MIB;
const READ_AT_ONCE: u64 = 1000;

pub struct Request<'a> {
    hub: &'a Hub,
    root: &'a str,
    set: &'a EntitySet,
    selection: Selection,
    options: Options,
    /// The indexes of the columns to send.
    selected: Vec<usize>,
}

/// A page as it is being filled.
struct PageBody {
    entities: Vec<String>,
    bytes: usize,
    most: u64,
    /// Rows that are still to be passed over, for `$skip`.
    to_skip: u64,
    next: SkipToken,
}

impl PageBody {
    fn is_full(&self) -> bool {
        self.entities.len() as u64 >= self.most || self.bytes >= PAGE_BYTES
    }
}

impl<'a> Request<'a> {
    pub fn new(
        hub: &'a Hub,
        root: &'a str,
        set: &'a EntitySet,
        whole: &Selection,
        options: Options,
    ) -> OpResult<Self> {
        let columns = &set.table.columns;
        if let Some(unknown) =
            options.select.iter().find(|name| columns.iter().all(|column| column.name != **name))
        {
            return Err(OpError::invalid(format!("$select: {} has no property {unknown}.", set.name)));
        }
        // A client needs each entity's key, even if it did not ask for it.
        let is_selected =
            |name: &String| options.select.is_empty() || name == "id" || options.select.contains(name);
        let selected = (0..)
            .zip(columns)
            .filter(|(_, column)| is_selected(&column.name))
            .map(|(index, _)| index)
            .collect();

        let mut selection = whole.of_form(&set.form);
        let filter = &options.filter;
        selection.filter.from = Some(Moment::Time(filter.captured.0));
        selection.filter.to = Some(Moment::Time(filter.captured.1));
        selection.filter.plant = filter.plant.clone();
        selection.received = filter.received;
        selection.delivered = filter.delivered;
        selection.as_of = options.token.map_or(whole.as_of, |token| token.as_of.min(whole.as_of));
        Ok(Self { hub, root, set, selection, options, selected })
    }

    fn context(&self, suffix: &str) -> String {
        let select = if self.options.select.is_empty() {
            String::new()
        } else {
            format!("({})", self.options.select.join(","))
        };
        format!(
            r#""@odata.context":{}"#,
            json::to_string(&format!("{}/$metadata#{}{select}{suffix}", self.root, self.set.name))
        )
    }

    /// An entity's members, with no braces.
    fn members(&self, cells: &[Cell<'_>]) -> String {
        let selected = self
            .selected
            .iter()
            .filter_map(|index| self.set.table.columns.get(*index).zip(cells.get(*index)));
        let members = selected.map(|(column, cell)| {
            let is_text = column.data_type == DataType::Text;
            let value = match cell {
                Cell::Empty => "null".into(),
                Cell::Number(number) if is_text => json::to_string(number),
                Cell::Number(number) => number.to_string(),
                Cell::Bool(is_true) if is_text => format!("\"{is_true}\""),
                Cell::Bool(is_true) => is_true.to_string(),
                Cell::Text(text) => json::to_string(text),
                Cell::Time(time) => json::to_string(time),
                Cell::LocalTime(time) => format!("\"{}\"", time.strftime("%Y-%m-%dT%H:%M:%S")),
            };
            format!("\"{}\":{value}", column.name)
        });
        Vec::from_iter(members).join(",")
    }

    async fn audit(&self, rows: usize) -> OpResult<()> {
        let query = serde_json::Map::from_iter(
            self.options.repeated.iter().map(|(name, value)| (name.clone(), json!(value))),
        );
        let details = json!({ "format": "odata", "form": self.set.form, "query": query, "rows": rows });
        export::audit(&self.hub.db, &self.selection.reader, details).await
    }

    async fn read(
        &self,
        after: Option<ListKey>,
        limit: u64,
        names: &mut RecordNames,
    ) -> OpResult<VersionPage> {
        let conn = &mut self.hub.db.read();
        let selections = std::slice::from_ref(&self.selection);
        let page =
            list::read_page(conn, selections, after, self.options.order, limit.clamp(1, READ_AT_ONCE) as u32)
                .await?;
        page.add_names(conn, names).await?;
        Ok(page)
    }

    /// Adds rows from one read. Returns whether there may be more.
    async fn fill(&self, body: &mut PageBody, names: &mut RecordNames) -> OpResult<bool> {
        let table = &self.set.table;
        let page = self.read(body.next.after, body.most + body.to_skip, names).await?;
        for version in &page.versions {
            let record = TableRecord::new(version, &self.selection.reader, names);
            let skipped =
                body.to_skip.min(table.items(&record).count().saturating_sub(body.next.rows) as u64);
            body.to_skip -= skipped;
            body.next.rows += skipped as usize;
            for row in table.rows(&record, body.next.rows) {
                if body.is_full() {
                    return Ok(true);
                }
                let entity = format!("{{{}}}", self.members(&row));
                body.bytes += entity.len();
                body.entities.push(entity);
                body.next.rows += 1;
            }
            body.next = SkipToken { after: Some(ListKey::of(&version.row)), rows: 0, ..body.next };
        }
        body.next.after = page.next.or(body.next.after);
        Ok(page.next.is_some())
    }

    pub async fn page(&self) -> OpResult<String> {
        let Options { top, skip, token, order, .. } = self.options;
        let first = SkipToken { as_of: self.selection.as_of, after: None, rows: 0 };
        let most = top.unwrap_or(PAGE_ROWS).min(PAGE_ROWS);
        let mut body =
            PageBody { entities: Vec::new(), bytes: 0, most, to_skip: skip, next: token.unwrap_or(first) };
        let mut has_more = true;
        // With one row to a record, the database can do the skipping.
        if skip > 0 && token.is_none() && self.set.table.repeat.is_empty() {
            body.next.after = list::skip(&mut self.hub.db.read(), &self.selection, order, skip).await?;
            (body.to_skip, has_more) = (0, body.next.after.is_some());
        }
        let mut names = RecordNames::default();
        while has_more && !body.is_full() {
            has_more = self.hub.field.read_heavily(self.fill(&mut body, &mut names)).await?;
        }
        self.audit(body.entities.len()).await?;

        let mut members = vec![self.context("")];
        if self.options.count {
            members.push(format!(r#""@odata.count":{}"#, self.count().await?));
        }
        members.push(format!(r#""value":[{}]"#, body.entities.join(",")));
        let left = top.map(|top| top - body.entities.len() as u64);
        if has_more && left != Some(0) {
            members.push(format!(r#""@odata.nextLink":{}"#, json::to_string(&self.link(body.next, left))));
        }
        Ok(format!("{{{}}}", members.join(",")))
    }

    fn link(&self, token: SkipToken, top: Option<u64>) -> String {
        let more = [("$skiptoken".into(), token.to_string())]
            .into_iter()
            .chain(top.map(|top| ("$top".into(), top.to_string())));
        let pairs =
            self.options.repeated.iter().cloned().chain(more).map(|(name, value): (String, String)| {
                format!(
                    "{name}={}",
                    percent_encoding::utf8_percent_encode(&value, percent_encoding::NON_ALPHANUMERIC)
                )
            });
        format!("{}/{}?{}", self.root, self.set.name, Vec::from_iter(pairs).join("&"))
    }

    pub async fn count(&self) -> OpResult<u64> {
        if self.set.table.repeat.is_empty() {
            return Ok(self.selection.count(&mut self.hub.db.read()).await?);
        }
        let mut names = RecordNames::default();
        let mut after = None;
        let mut count = 0;
        loop {
            let count_some = async {
                let page = self.read(after, READ_AT_ONCE, &mut names).await?;
                for version in &page.versions {
                    count += self
                        .set
                        .table
                        .items(&TableRecord::new(version, &self.selection.reader, &names))
                        .count() as u64;
                }
                OpResult::Ok(page.next)
            };
            after = self.hub.field.read_heavily(count_some).await?;
            if after.is_none() {
                return Ok(count);
            }
        }
    }

    pub async fn one(&self, key: &str) -> OpResult<String> {
        let missing = || OpError::not_found("entity");
        let (id, item) = key.split_once(':').unwrap_or((key, ""));
        let conn = &mut self.hub.db.read();
        let version = detail::find(conn, &self.selection.reader, id.parse().or(Err(missing()))?).await?;
        let page = VersionPage {
            versions: Vec::from_iter(version.filter(|found| found.row.form == self.set.form)),
            next: None,
        };
        let mut names = RecordNames::default();
        page.add_names(conn, &mut names).await?;
        let record =
            TableRecord::new(page.versions.first().ok_or_else(missing)?, &self.selection.reader, &names);
        let index = self.set.table.items(&record).position(|row| row.item == item).ok_or_else(missing)?;
        let row = self.set.table.rows(&record, index).next().ok_or_else(missing)?;
        self.audit(1).await?;
        Ok(format!("{{{},{}}}", self.context("/$entity"), self.members(&row)))
    }
}
