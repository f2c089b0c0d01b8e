//! A bar chart of each result against its goal.

use crate::report::Row;

const LINE_HEIGHT: usize = 22;
/// Where the bars start, and how long one is that just meets its goal.
const LEFT: f64 = 500.0;
const GOAL: f64 = 140.0;
/// In goals. A longer bar is cut off, and its label still gives the figure.
const LONGEST: f64 = 1.6;

pub fn svg(rows: &[(&str, Row)]) -> String {
    let with_goals: Vec<_> = rows
        .iter()
        .filter_map(|(_, row)| Some((row, row.share_of_goal()?)))
        .collect();
    let bar = |(index, (row, share)): (usize, &(&Row, f64))| {
        let y = (index + 2) * LINE_HEIGHT;
        let width = share.min(LONGEST) * GOAL;
        let colour = if *share <= 1.0 { "#2a7ab0" } else { "#d1603d" };
        let work = row
            .work
            .replace('&', "&amp;")
            .replace('<', "&lt;")
            .replace('`', "");
        format!(
            "<text x='{}' y='{y}' text-anchor='end'>{work}</text>\
             <rect x='{LEFT}' y='{}' width='{width:.1}' height='14' fill='{colour}'/>\
             <text x='{}' y='{y}'>{} (goal {})</text>\n",
            LEFT - 8.0,
            y - 11,
            LEFT + LONGEST * GOAL + 8.0,
            row.measured(),
            row.goal(),
        )
    };
    let bars = with_goals.iter().enumerate().map(bar).collect::<String>();
    let height = (with_goals.len() + 2) * LINE_HEIGHT;
    let x = LEFT + GOAL;
    format!(
        "<svg xmlns='http://www.w3.org/2000/svg' viewBox='0 0 920 {height}' width='920' \
         font-family='sans-serif' font-size='12'>\n\
         <title>Measured against goal. Shorter is better.</title>\n\
         <rect width='100%' height='100%' fill='#fff'/>\n{bars}\
         <text x='{x}' y='18' text-anchor='middle'>goal (shorter is better)</text>\n\
         <path d='M{x} 24V{}' stroke='#222' stroke-dasharray='3 3'/>\n</svg>\n",
        height - 10
    )
}
