//! Writes records as CSV, XLSX or JSON Lines.

use fieldpass_protocol::json;
use fieldpass_protocol::limits::MIB;

use super::{Pages, Run};
use crate::base::db::Conn;
use crate::base::spreadsheets::writing::xlsx::Workbook;
use crate::base::spreadsheets::writing::{BYTE_ORDER_MARK, Cell, push_csv_row};
use crate::base::text::Text;
use crate::field::records::columns::{self, FormColumns, MOST_FORMS};
use crate::field::records::list;
use crate::field::records::selection::Selection;
use crate::field::records::table::{self, Layout, Table, TableRecord};
use crate::platform::error::{OpError, OpResult};

/// Rows are sent when they have about this many cells, since one page of records can have very many.
const CELLS_IN_A_CHUNK: usize = MIB / 4;

async fn form_keys(conn: &mut Conn, selection: &Selection) -> OpResult<Vec<String>> {
    let mut keys = match &selection.form {
        Some(form) => vec![form.clone()],
        None => columns::forms_with_records(conn, selection).await?,
    };
    keys.sort();
    Ok(keys)
}

pub async fn plan_csv(
    conn: &mut Conn,
    selections: &[Selection],
    repeat: Option<Text<200>>,
) -> OpResult<Table> {
    let mut forms = Vec::new();
    for selection in selections {
        for key in form_keys(conn, selection).await? {
            forms.push(FormColumns::of(conn, selection, &key).await?);
        }
    }
    let repeat = repeat.map(|path| format!("{}[]", path.as_str().trim_end_matches("[]"))).unwrap_or_default();
    if !repeat.is_empty() && !forms.iter().any(|form| table::repeats_of(form).contains(&repeat)) {
        return Err(OpError::invalid("repeat: these records have no repeat with that path."));
    }
    Ok(Table::new(&forms, &repeat, Layout { name: str::to_owned, has_tables_for_repeats: false }))
}

pub struct Sheet {
    title: String,
    selection: Selection,
    table: Table,
    pub records: u64,
}

/// A sheet for each form that has records, and one for each of its repeats.
pub async fn plan_sheets(conn: &mut Conn, selections: &[Selection]) -> OpResult<Vec<Sheet>> {
    let layout = Layout { name: str::to_owned, has_tables_for_repeats: true };
    let mut sheets = Vec::new();
    for whole in selections {
        let keys = form_keys(conn, whole).await?;
        if keys.len() > MOST_FORMS {
            return Err(OpError::invalid(format!(
                "There are over {MOST_FORMS} forms. Choose one, or export CSV."
            )));
        }
        for key in keys {
            let selection = whole.of_form(&key);
            let records = selection.count(conn).await?;
            if records == 0 {
                continue;
            }
            let form = [FormColumns::of(conn, &selection, &key).await?];
            for repeat in [String::new()].into_iter().chain(form.iter().flat_map(table::repeats_of)) {
                let title = format!("{key}.{}", repeat.replace("[]", "")).trim_end_matches('.').into();
                sheets.push(Sheet {
                    title,
                    selection: selection.clone(),
                    table: Table::new(&form, &repeat, layout),
                    records,
                });
            }
        }
    }
    if let Some(selection) = selections.first().filter(|_| sheets.is_empty()) {
        let table = Table::new(&[], "", layout);
        sheets.push(Sheet { title: "records".into(), selection: selection.clone(), table, records: 0 });
    }
    Ok(sheets)
}

async fn write_rows(
    run: &mut Run,
    selection: &Selection,
    table: &Table,
    mut push: impl FnMut(&[Cell<'_>]) -> std::io::Result<()> + Send,
) -> OpResult<()> {
    let mut pages = Pages::of(selection);
    let rows_in_a_chunk = (CELLS_IN_A_CHUNK / table.columns.len()).max(1);
    while let Some(page) = run.next_page(&mut pages).await? {
        let mut versions = page.versions.iter();
        // The record that the last chunk ended in, and how many of its rows that had.
        let mut unfinished = versions.next().map(|version| (version, 0));
        while unfinished.is_some() {
            let write_chunk = async {
                let mut room = rows_in_a_chunk;
                while let Some((version, written)) = unfinished.filter(|_| room > 0) {
                    let record = TableRecord::new(version, &selection.reader, &run.names);
                    let mut count = 0;
                    for row in table.rows(&record, written).take(room) {
                        push(&row)?;
                        count += 1;
                    }
                    room -= count;
                    unfinished = if room == 0 {
                        Some((version, written + count))
                    } else {
                        versions.next().map(|next| (next, 0))
                    };
                }
                std::io::Result::Ok(())
            };
            run.state.read_heavily(write_chunk).await.map_err(OpError::internal)?;
            run.output.send().await?;
        }
    }
    Ok(())
}

pub async fn write_csv(run: &mut Run, selections: &[Selection], table: &Table) -> OpResult<()> {
    let buffer = run.output.buffer.clone();
    let mut line = String::from(BYTE_ORDER_MARK);
    let mut push = |cells: &[Cell<'_>]| {
        push_csv_row(&mut line, cells);
        buffer.push(line.as_bytes());
        line.clear();
        Ok(())
    };
    push(&Vec::from_iter(table.headings().into_iter().map(Cell::text))).map_err(OpError::internal)?;
    for selection in selections {
        write_rows(run, selection, table, &mut push).await?;
    }
    Ok(())
}

pub async fn write_workbook(run: &mut Run, sheets: &[Sheet]) -> OpResult<()> {
    let mut book = Workbook::new(run.output.buffer.clone());
    for Sheet { title, selection, table, .. } in sheets {
        book.start_table(title, table.headings()).map_err(OpError::internal)?;
        write_rows(run, selection, table, |cells| book.push_row(cells)).await?;
    }
    book.finish().map_err(OpError::internal)
}

/// Each line is a record as the API gives it.
pub async fn write_json_lines(run: &mut Run, selections: &[Selection]) -> OpResult<()> {
    for selection in selections {
        let mut pages = Pages::of(selection);
        while let Some(page) = run.next_page(&mut pages).await? {
            let write_page = async {
                for view in list::views(&run.state, &mut run.state.db.read(), page.versions).await? {
                    // In JSON a line break can only be white space, which a payload keeps as it was captured.
                    let line = json::to_string(&view).replace(['\n', '\r'], " ") + "\n";
                    run.output.buffer.push(line.as_bytes());
                }
                OpResult::Ok(())
            };
            run.state.read_heavily(write_page).await?;
        }
    }
    Ok(())
}
