//! Renders text in aligned columns. Cells are escaped, since most come from devices.

use crate::base::text::printable;

/// The widest that a column grows. A longer cell pushes along only the rest of its own line.
const WIDEST_COLUMN: usize = 100;

/// Renders a table. A heading that starts with ">" marks a column of numbers, which is aligned to the right.
pub(super) fn render<const N: usize>(headings: [&str; N], rows: impl IntoIterator<Item = [String; N]>) -> String {
    let first = headings.map(|heading| heading.trim_start_matches('>').to_owned());
    let rows: Vec<_> =
        [first].into_iter().chain(rows.into_iter().map(|row| row.map(|cell| printable(&cell).into_owned()))).collect();
    let widths: [usize; N] = std::array::from_fn(|column| {
        rows.iter().map(|row| row[column].chars().count()).filter(|&width| width <= WIDEST_COLUMN).max().unwrap_or(0)
    });
    let mut text = String::new();
    for row in &rows {
        let cells = row.iter().zip(widths).zip(headings).map(|((cell, width), heading)| {
            if heading.starts_with('>') { format!("{cell:>width$}") } else { format!("{cell:width$}") }
        });
        text += cells.collect::<Vec<_>>().join("  ").trim_end();
        text.push('\n');
    }
    text
}

/// Formats a quantity with up to four digits and an SI prefix, such as `12.3k`.
pub(super) fn rounded(quantity: f64) -> String {
    let (mut scaled, mut prefixes) = (quantity, &["", "k", "M", "G", "T", "P", "E"][..]);
    while scaled >= 999.95 && prefixes.len() > 1 {
        (scaled, prefixes) = (scaled / 1000.0, &prefixes[1..]);
    }
    let digits = if scaled < 1.0 { format!("{scaled:.3}") } else { format!("{scaled:.1}") };
    format!("{}{}", digits.trim_end_matches('0').trim_end_matches('.'), prefixes[0])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn columns_line_up_and_cells_are_escaped() {
        let rows = [["a\u{1b}".to_owned(), "1".to_owned()], ["b".to_owned(), "1000".to_owned()]];
        assert_eq!(render(["NAME", ">N"], rows), "NAME        N\na\\u{1b}     1\nb        1000\n");
    }

    #[test]
    fn quantities_are_rounded_with_a_prefix() {
        assert_eq!([0.0, 0.017, 100.0, 999.96, 12_345.0, 3e9].map(rounded), ["0", "0.017", "100", "1k", "12.3k", "3G"]);
    }
}
