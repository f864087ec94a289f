//! The targets as a bar chart in SVG: each bar is as long as its result, measured in its target.

use crate::targets::Line;

const LABEL_WIDTH: f64 = 380.0;
const TARGET_WIDTH: f64 = 130.0;
/// Bars are cut off at this many times their target.
const MAX_ATTAINED: f64 = 2.5;
const ROW_HEIGHT: usize = 22;
const TOP: usize = 30;

pub fn draw(lines: &[Line]) -> String {
    let measured: Vec<_> = lines.iter().filter_map(|line| Some((line, line.outcome.as_ref()?))).collect();
    let (width, height) =
        (LABEL_WIDTH + TARGET_WIDTH * MAX_ATTAINED + 250.0, TOP + measured.len() * ROW_HEIGHT + 10);
    let mut svg = format!(
        "<svg xmlns='http://www.w3.org/2000/svg' viewBox='0 0 {width} {height}' width='{width}' \
         font-family='sans-serif' font-size='13'>\n<title>Each result beside its target</title>\n\
         <rect width='{width}' height='{height}' fill='white'/>\n"
    );
    let target_x = LABEL_WIDTH + TARGET_WIDTH;
    for (place, (line, outcome)) in measured.iter().enumerate() {
        let (y, length) = (TOP + place * ROW_HEIGHT, TARGET_WIDTH * outcome.attained.min(MAX_ATTAINED));
        let (colour, verdict) =
            if outcome.attained >= 1.0 { ("#2b7bba", "") } else { ("#d9822b", "missed: ") };
        svg += &format!(
            "<text x='{}' y='{baseline}' text-anchor='end'>{}</text>\
             <rect x='{LABEL_WIDTH}' y='{y}' width='{length:.0}' height='16' fill='{colour}'/>\
             <text x='{:.0}' y='{baseline}'>{:.2} ({verdict}{})</text>\n",
            LABEL_WIDTH - 8.0,
            line.work.replace('`', ""),
            target_x.max(LABEL_WIDTH + length) + 6.0,
            outcome.ratio,
            line.goal,
            baseline = y + 13,
        );
    }
    svg + &format!(
        "<path d='M{target_x} 22V{}' stroke='black' stroke-dasharray='4 3'/>\
         <text x='{target_x}' y='16' text-anchor='middle'>target; longer is better</text>\n</svg>\n",
        height - 8
    )
}
