//! SVG pictures. They use no scripts, style sheets or outside files, and names stay text.

mod canvas;
mod plan;
mod region;

pub use plan::plan_svg;
pub use region::region_svg;
