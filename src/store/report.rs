//! When a router last reported each cell of a row.
//!
//! The cells of a row mostly come in one message, so the row keeps each distinct report once, and a cell names its own
//! by position.

use smallvec::{SmallVec, smallvec};

use super::row::Cell;

/// The message that last had a value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Report {
    /// The generation of the stream that sent it, by which the value ages out. It is 0 unless a router sent it.
    pub generation: u32,
    pub nanoseconds: i64,
}

impl Report {
    const NONE: Self = Self { generation: 0, nanoseconds: 0 };

    /// Returns the time of the value in nanoseconds since 1970, if a router has sent it.
    #[inline]
    pub fn time(&self) -> Option<i64> {
        (self.generation > 0).then_some(self.nanoseconds)
    }
}

/// The position of a cell's report among those of its row. It fits in what would otherwise be padding, and is no part
/// of the data: equality ignores it.
#[derive(Clone, Copy, Debug, Eq)]
pub(super) struct ReportId(u32);

impl PartialEq for ReportId {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

impl ReportId {
    const MARK: u32 = 1 << 31;
    pub const NONE: Self = Self(Self::MARK - 1);
    /// The id of a new cell that is marked.
    pub const NEW: Self = Self(u32::MAX);

    /// Marks the cell as reported, for [`Reports::renew_marked`] to find.
    #[inline]
    pub fn mark(&mut self) {
        self.0 |= Self::MARK;
    }

    fn is_marked(self) -> bool {
        self.0 & Self::MARK != 0
    }

    #[inline]
    fn position(self) -> usize {
        (self.0 & !Self::MARK) as usize
    }
}

/// The reports of one row.
#[derive(Clone, Debug)]
pub(super) enum Reports {
    None,
    One(Report),
    Several(Box<[Report]>),
}

impl Reports {
    #[inline]
    pub fn as_slice(&self) -> &[Report] {
        match self {
            Self::None => &[],
            Self::One(report) => std::slice::from_ref(report),
            Self::Several(reports) => reports,
        }
    }

    #[inline]
    pub fn get(&self, id: ReportId) -> &Report {
        self.as_slice().get(id.position()).unwrap_or(&Report::NONE)
    }

    /// Gives `report` to the marked cells. A cell that has a later generation keeps that. A report of the same
    /// generation that is at most `tolerance` nanoseconds older serves as well.
    pub fn renew_marked(&mut self, cells: &mut [Cell], report: Report, tolerance: i64) {
        let mut reports = SmallVec::<[Report; 4]>::from_slice(self.as_slice());
        let mut last = None::<(u32, usize)>;
        for cell in cells.iter_mut().filter(|cell| cell.report.is_marked()) {
            let generation = self.get(cell.report).generation.max(report.generation);
            if last.is_none_or(|(known, _)| known != generation) {
                let serves = |other: &Report| {
                    other.generation == generation
                        && (0..=tolerance).contains(&report.nanoseconds.saturating_sub(other.nanoseconds))
                };
                let position = reports.iter().position(serves).unwrap_or_else(|| {
                    reports.push(Report { generation, ..report });
                    reports.len() - 1
                });
                last = Some((generation, position));
            }
            cell.report = last.map_or(ReportId::NONE, |(_, position)| ReportId(position as u32));
        }
        *self = Self::in_use(&reports, cells);
    }

    /// Returns those of `reports` that a cell has, and gives the cells their new positions.
    pub fn in_use(reports: &[Report], cells: &mut [Cell]) -> Self {
        let mut used = SmallVec::<[Report; 4]>::new();
        let mut new_ids: SmallVec<[Option<ReportId>; 4]> = smallvec![None; reports.len()];
        for cell in cells {
            let position = cell.report.position();
            if let Some(new_id) = new_ids.get_mut(position) {
                cell.report = *new_id.get_or_insert_with(|| {
                    used.push(reports[position]);
                    ReportId(used.len() as u32 - 1)
                });
            }
        }
        match used[..] {
            [] => Self::None,
            [only] => Self::One(only),
            _ => Self::Several(used[..].into()),
        }
    }
}
