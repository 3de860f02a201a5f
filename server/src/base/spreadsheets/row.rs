//! A row of a table, held in little more memory than its text.

/// The cells of one row. A file may have 150,000 rows, so they share one string.
pub struct Cells {
    text: String,
    /// Where each cell ends in `text`. The limits on a file keep that far below 4 GiB.
    ends: Box<[u32]>,
}

pub struct SheetRow {
    pub number: u32,
    pub cells: Cells,
}

impl Cells {
    pub fn empty(count: usize) -> Self {
        Self { text: String::new(), ends: vec![0; count].into() }
    }

    pub fn of(cells: &[&str]) -> Self {
        let mut end = 0;
        let ends = cells.iter().map(|cell| {
            end += cell.len() as u32;
            end
        });
        Self { text: cells.concat(), ends: ends.collect() }
    }

    /// Empty past the last cell.
    pub fn get(&self, index: usize) -> &str {
        self.range(index).and_then(|range| self.text.get(range)).unwrap_or_default()
    }

    pub fn iter(&self) -> impl Iterator<Item = &str> {
        (0..self.ends.len()).map(|index| self.get(index))
    }

    pub fn set(&mut self, index: usize, cell: &str) {
        let Some(range) = self.range(index) else { return };
        for end in self.ends.iter_mut().skip(index) {
            *end = *end - range.len() as u32 + cell.len() as u32;
        }
        self.text.reserve_exact(cell.len());
        self.text.replace_range(range, cell);
    }

    fn range(&self, index: usize) -> Option<std::ops::Range<usize>> {
        let start = index.checked_sub(1).and_then(|before| self.ends.get(before));
        Some(start.copied().unwrap_or(0) as usize..*self.ends.get(index)? as usize)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn cells_can_be_set_in_any_order_and_set_again() {
        let mut cells = Cells::empty(4);
        for (index, cell) in [(2, "north"), (0, "a long first"), (3, "é"), (0, "b"), (9, "outside")] {
            cells.set(index, cell);
        }
        assert_eq!(cells.iter().collect::<Vec<_>>(), ["b", "", "north", "é"]);
        assert_eq!(Cells::of(&["b", "", "north"]).get(2), "north");
    }
}
