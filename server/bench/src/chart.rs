//! Draws the speed table as bars.

use std::fmt::Write;

use crate::table::Row;

const LABEL_WIDTH: f64 = 400.0;
const PIXELS_PER_TIME: f64 = 60.0;
const LONGEST_BAR: f64 = 6.0;
const ROW_HEIGHT: usize = 17;

pub fn draw(rows: &[Row]) -> String {
    let x = |times: f64| LABEL_WIDTH + PIXELS_PER_TIME * times.min(LONGEST_BAR);
    let (width, height) = (x(LONGEST_BAR) + 60.0, (rows.len() + 3) * ROW_HEIGHT);
    let mut svg = format!(
        r##"<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" font-family="sans-serif" font-size="12">
<rect width="100%" height="100%" fill="#fff"/>
<text x="10" y="20" font-weight="bold">Times better than the better of Redis and Valkey. The line is a tie, and each tick is a target.</text>
"##
    );
    for (at, row) in rows.iter().enumerate() {
        let (top, advantage) = ((at + 2) * ROW_HEIGHT, row.advantage());
        let colour = if advantage >= row.goal() { "#4c9f70" } else { "#e0913d" };
        let (title, baseline, bar, tick) = (row.title(), top + 11, x(advantage) - LABEL_WIDTH, x(row.goal()));
        let (title_x, figure_x) = (LABEL_WIDTH - 8.0, x(advantage.max(row.goal())) + 6.0);
        let _ = writeln!(
            svg,
            r#"<text x="{title_x}" y="{baseline}" text-anchor="end">{title}</text><rect x="{LABEL_WIDTH}" y="{top}" width="{bar:.0}" height="13" fill="{colour}"/><rect x="{tick:.0}" y="{top}" width="2" height="13"/><text x="{figure_x:.0}" y="{baseline}">{advantage:.2}</text>"#
        );
    }
    svg + &format!("<path d=\"M{} 30V{}\" stroke=\"#555\"/>\n</svg>\n", x(1.0), height - 12)
}
