//! A bar chart in SVG. Each bar shows Hydra's speed as a multiple of its peer's.

use crate::targets::Target;

const LABEL_WIDTH: f64 = 380.0;
/// The length of a bar where Hydra is exactly as fast as its peer.
const PEER_WIDTH: f64 = 130.0;
/// Bars are cut off at this many times the peer's speed.
const MAX_RELATIVE_SPEED: f64 = 2.5;
const ROW_HEIGHT: usize = 22;
const TOP: usize = 30;

pub fn draw(targets: &[Target]) -> String {
    let bars: Vec<_> =
        targets.iter().filter_map(|target| Some((&target.work, target.comparison.as_ref()?))).collect();
    let (width, height) =
        (LABEL_WIDTH + PEER_WIDTH * MAX_RELATIVE_SPEED + 270.0, TOP + bars.len() * ROW_HEIGHT + 10);
    let mut svg = format!(
        "<svg xmlns='http://www.w3.org/2000/svg' viewBox='0 0 {width} {height}' width='{width}' \
         font-family='sans-serif' font-size='13'>\n<title>Hydra's speed beside each peer's</title>\n\
         <rect width='{width}' height='{height}' fill='white'/>\n"
    );
    let peer_x = LABEL_WIDTH + PEER_WIDTH;
    for (row, (work, comparison)) in bars.iter().enumerate() {
        let y = TOP + row * ROW_HEIGHT;
        let length = PEER_WIDTH * comparison.relative_speed.min(MAX_RELATIVE_SPEED);
        svg += &format!(
            "<text x='{}' y='{baseline}' text-anchor='end'>{}</text>\
             <rect x='{LABEL_WIDTH}' y='{y}' width='{length:.0}' height='16' fill='#2b7bba'/>\
             <text x='{:.0}' y='{baseline}'>{:.2} × {}</text>\n",
            LABEL_WIDTH - 8.0,
            work.replace('`', ""),
            peer_x.max(LABEL_WIDTH + length) + 6.0,
            comparison.relative_speed,
            comparison.peer.replace('`', ""),
            baseline = y + 13,
        );
    }
    svg + &format!(
        "<path d='M{peer_x} 22V{}' stroke='black' stroke-dasharray='4 3'/>\
         <text x='{peer_x}' y='16' text-anchor='middle'>the peer's speed; longer is faster</text>\n</svg>\n",
        height - 8
    )
}
