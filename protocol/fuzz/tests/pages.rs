//! The reader of damaged databases, on damage that random edits rarely make.

use fieldpass_fuzz::pages::{self, PAGE, Row, Sample};

fn sorted_rows(input: &[u8]) -> Vec<Row> {
    let mut rows = pages::rows(input);
    rows.sort_by_key(|(rowid, _)| *rowid);
    rows
}

#[test]
fn a_sound_database_and_its_log_give_exactly_the_rows_that_were_stored() {
    let Sample { input, rows } = Sample::make();
    assert_eq!(sorted_rows(&input), rows);
    let without_log = &input[..=usize::from(input[0]) * PAGE];
    assert_eq!(sorted_rows(without_log), rows[..rows.len() - 1]);
}

#[test]
fn one_damaged_byte_in_a_rows_page_leaves_the_other_rows_unless_it_is_in_a_header() {
    let Sample { mut input, rows } = Sample::make();
    // The only leaf is the last page of the log.
    let leaf = input.len() - PAGE;
    for at in
        (leaf - 56..input.len()).filter(|at| *at < leaf + 64 || *at > leaf + PAGE - 1200).collect::<Vec<_>>()
    {
        input[at] ^= 0xFF;
        pages::check(&input);
        let found = pages::rows(&input);
        let intact = rows.iter().filter(|row| found.contains(row)).count();
        assert!(at < leaf + 8 || intact >= rows.len() - 1, "damage at {at} left {intact} rows");
        input[at] ^= 0xFF;
    }
}

/// A leaf whose cells all claim a blob of a million bytes, in a chain of overflow pages that starts at page 3.
fn leaf_of_huge_cells(cells: u16) -> Vec<u8> {
    let mut leaf = vec![0; PAGE];
    leaf[0] = 0x0D;
    leaf[3..5].copy_from_slice(&cells.to_be_bytes());
    for cell in 0..usize::from(cells) {
        let at = 200 + cell * 12;
        leaf[8 + 2 * cell..][..2].copy_from_slice(&(at as u16).to_be_bytes());
        // The payload's size is 1,000,004, the rowid is 1, and the header names one blob of 1,000,000 bytes.
        leaf[at..at + 8].copy_from_slice(&[0xBD, 0x84, 0x44, 1, 4, 0xFA, 0x89, 0x0C]);
        // Of that size, 1,556 bytes are in the leaf. The number of the first overflow page follows them.
        leaf[at + 4 + 1556..][..4].copy_from_slice(&3_u32.to_be_bytes());
    }
    leaf
}

fn overflow_page(next: u32) -> Vec<u8> {
    [&next.to_be_bytes()[..], &[7; PAGE - 4]].concat()
}

#[test]
fn a_chain_of_overflow_pages_that_loops_gives_no_row() {
    let input = [vec![3], vec![0; PAGE], leaf_of_huge_cells(1), overflow_page(3)].concat();
    assert!(!pages::check(&input));
}

#[test]
fn a_chain_that_many_rows_claim_is_read_only_a_few_times() {
    let chain = (4..=250).flat_map(overflow_page).collect();
    let input = [vec![249], vec![0; PAGE], leaf_of_huge_cells(90), chain].concat();
    assert!(pages::check(&input));
    assert_eq!(pages::rows(&input).len(), 8);
}
