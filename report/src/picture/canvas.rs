//! The few shapes that the pictures need.

use crate::words::decimal;

pub const INK: &str = "#1f2933";
pub const MUTED: &str = "#5f6b7a";
pub const FAINT: &str = "#e4e7eb";

/// Okabe and Ito's colours, which stay distinct under the common kinds of colour blindness.
pub const COLOURS: [&str; 6] = [
    "#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00",
];

pub const MARGIN: f64 = 24.0;

/// A point, from the top left.
pub type Point = (f64, f64);

/// A generous guess at the width of ordinary text, since the viewer chooses the font.
pub fn text_width(text: &str) -> f64 {
    text.chars().count() as f64 * 7.4
}

/// Grows to hold the text that is drawn on it. Every `style` is a list of SVG attributes.
#[derive(Default)]
pub struct Canvas {
    elements: Vec<String>,
    right: f64,
}

impl Canvas {
    /// Text that starts at `at`.
    pub fn label(&mut self, at: Point, text: &str, colour: &str) {
        self.right = self.right.max(at.0 + text_width(text));
        self.text(at, text, &format!(r#"fill="{colour}""#));
    }

    pub fn heading(&mut self, y: f64, text: &str) {
        self.right = self.right.max(MARGIN + 1.25 * text_width(text));
        self.text((MARGIN, y), text, r#"font-size="15" font-weight="bold""#);
    }

    pub fn text(&mut self, (x, y): Point, text: &str, style: &str) {
        self.elements.push(format!(
            r#"<text x="{}" y="{}" {style}>{}</text>"#,
            decimal(x),
            decimal(y),
            escape(text)
        ));
    }

    pub fn rectangle(&mut self, (x, y): Point, (width, height): Point, style: &str) {
        self.right = self.right.max(x + width);
        let [x, y, width, height] = [x, y, width, height].map(decimal);
        self.elements.push(format!(
            r#"<rect x="{x}" y="{y}" width="{width}" height="{height}" {style}/>"#
        ));
    }

    pub fn dot(&mut self, (x, y): Point, radius: f64, colour: &str) {
        self.elements.push(format!(
            r#"<circle cx="{}" cy="{}" r="{radius}" fill="{colour}"/>"#,
            decimal(x),
            decimal(y)
        ));
    }

    pub fn line(&mut self, from: Point, to: Point, colour: &str, style: &str) {
        self.polygon(
            &[from, to],
            "polyline",
            &format!(r#"stroke="{colour}" {style}"#),
        );
    }

    pub fn area(&mut self, corners: &[Point], style: &str) {
        self.polygon(corners, "polygon", style);
    }

    fn polygon(&mut self, points: &[Point], element: &str, style: &str) {
        self.right = points
            .iter()
            .fold(self.right, |right, point| right.max(point.0));
        let points: Vec<String> = points
            .iter()
            .map(|&(x, y)| format!("{},{}", decimal(x), decimal(y)))
            .collect();
        self.elements.push(format!(
            r#"<{element} points="{}" {}/>"#,
            points.join(" "),
            style.trim_end()
        ));
    }

    /// The white ground keeps the picture legible on dark pages.
    pub fn finish(self, title: &str, bottom: f64) -> String {
        let (width, height) = ((self.right + MARGIN).ceil(), (bottom + MARGIN).ceil());
        format!(
            r#"<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" viewBox="0 0 {width} {height}" role="img" font-family="Helvetica, Arial, sans-serif" font-size="13" fill="{INK}">
<title>{}</title>
<rect width="{width}" height="{height}" rx="8" fill="white"/>
{}
</svg>
"#,
            escape(title),
            self.elements.join("\n"),
        )
    }
}

fn escape(text: &str) -> String {
    text.replace('&', "&amp;")
        .replace('<', "&lt;")
        .replace('>', "&gt;")
        .replace(char::is_control, " ")
}
