//! The figures of one run, as a Markdown table and as a chart.

use std::fmt::Write;

use crate::workload::Figures;

pub const DISK: &str = "the disk's own filesystem";
pub const CEILING: &str = "FUSE ceiling";
pub const RACKFS: &str = "rackfs";
pub const GLUSTER: &str = "GlusterFS";

pub struct Column {
    pub name: &'static str,
    pub figures: Figures,
}

fn figure(columns: &[Column], name: &str, row: &str) -> Option<f64> {
    let figures = &columns.iter().find(|column| column.name == name)?.figures;
    figures.iter().find(|(name, _)| *name == row).map(|(_, figure)| *figure)
}

fn rows(columns: &[Column]) -> impl Iterator<Item = &'static str> {
    let longest = columns.iter().max_by_key(|column| column.figures.len());
    longest.into_iter().flat_map(|column| column.figures.iter().map(|(row, _)| *row))
}

fn times_gluster(columns: &[Column], name: &str, row: &str) -> Option<f64> {
    Some(figure(columns, name, row)? / figure(columns, GLUSTER, row)?)
}

pub fn table(columns: &[Column]) -> String {
    let names: Vec<&str> = columns.iter().map(|column| column.name).collect();
    let mut text = format!("| work | {} | rackfs ÷ GlusterFS |\n", names.join(" | "));
    text += &format!("|---|{}\n", "--:|".repeat(names.len() + 1));
    for row in rows(columns) {
        let cells = names.iter().map(|name| figure(columns, name, row).map(|n| format!("{n:.0}")));
        let ratio = times_gluster(columns, RACKFS, row).map(|ratio| format!("{ratio:.1}×"));
        let cells: Vec<String> = cells.chain([ratio]).map(Option::unwrap_or_default).collect();
        text += &format!("| {row} | {} |\n", cells.join(" | "));
    }
    text
}

/// Each filesystem's speed as a multiple of GlusterFS's, on a logarithmic axis.
pub fn svg(columns: &[Column]) -> Option<String> {
    const SERIES: [(&str, &str); 3] =
        [(RACKFS, "#1f6feb"), (DISK, "#8c959f"), (CEILING, "#d4a72c")];
    const LEFT: f64 = 230.0;
    const DECADE: f64 = 130.0;
    times_gluster(columns, RACKFS, rows(columns).next()?)?;
    let height = 70 + 48 * rows(columns).count();
    let mut svg = format!(
        "<svg xmlns='http://www.w3.org/2000/svg' width='820' height='{height}' \
         font-family='sans-serif' font-size='12'>\n<rect width='100%' height='100%' fill='white'/>\n\
         <text x='10' y='20' font-weight='bold'>Speed, with GlusterFS as 1×</text>\n"
    );
    for ((name, colour), x) in SERIES.iter().zip([230, 320, 510]) {
        writeln!(svg, "<rect x='{x}' y='10' width='12' height='12' fill='{colour}'/>").ok()?;
        writeln!(svg, "<text x='{}' y='20'>{name}</text>", x + 17).ok()?;
    }
    for decade in 0..=4 {
        let (x, bottom) = (LEFT + DECADE * f64::from(decade), height - 25);
        writeln!(svg, "<path d='M{x} 35V{bottom}' stroke='#d0d7de'/>").ok()?;
        let (y, label) = (height - 10, 10u32.pow(decade));
        writeln!(svg, "<text x='{x}' y='{y}' text-anchor='middle'>{label}×</text>").ok()?;
    }
    for (top, row) in (42..).step_by(48).zip(rows(columns)) {
        writeln!(svg, "<text x='222' y='{}' text-anchor='end'>{row}</text>", top + 22).ok()?;
        for (y, (name, colour)) in (top..).step_by(13).zip(SERIES) {
            let Some(times) = times_gluster(columns, name, row) else { continue };
            let width = (times.log10() * DECADE).max(1.0);
            writeln!(
                svg,
                "<rect x='{LEFT}' y='{y}' width='{width:.0}' height='11' fill='{colour}'/>"
            )
            .ok()?;
            let (x, y) = (LEFT + width + 4.0, y + 10);
            writeln!(svg, "<text x='{x:.0}' y='{y}' font-size='11'>{times:.1}×</text>").ok()?;
        }
    }
    Some(svg + "</svg>\n")
}
