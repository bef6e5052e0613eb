//! The plan as a drawing.

use std::fmt::{self, Display, Formatter};

use super::layout::{self, Point};
use crate::noise::tidy;
use crate::text::{counted, printable};
use crate::{Instance, Plan};

/// Sizes in pixels.
const LINK: f64 = 96.0;
const MARGIN: f64 = 64.0;
const HEADING: f64 = 48.0;
const MIN_WIDTH: f64 = 520.0;
const IDLE_RADIUS: f64 = 7.0;

pub(super) struct Drawing<'a> {
    pub plan: &'a Plan,
    pub instance: &'a Instance,
}

impl Display for Drawing<'_> {
    fn fmt(&self, out: &mut Formatter) -> fmt::Result {
        let Instance { ids, links, .. } = self.instance;
        let points = links.as_ref().map_or_else(|| layout::ring(ids.len()), layout::by_hops);
        let along = |axis: usize| points.iter().map(move |point| point[axis] * LINK);
        let low = [0, 1].map(|axis| along(axis).fold(0.0, f64::min));
        let size = [0, 1].map(|axis| along(axis).fold(0.0, f64::max) - low[axis]);
        let (width, height) =
            ((size[0] + 2.0 * MARGIN).max(MIN_WIDTH), size[1] + 2.0 * MARGIN + HEADING);
        let centre = [(width - size[0]) / 2.0 - low[0], MARGIN + HEADING - low[1]];
        let points: Vec<Point> =
            points.iter().map(|p| [0, 1].map(|i| centre[i] + p[i] * LINK)).collect();

        writeln!(
            out,
            r#"<svg xmlns="http://www.w3.org/2000/svg" width="{width:.0}" height="{height:.0}" viewBox="0 0 {width:.0} {height:.0}" font-family="sans-serif" font-size="12">"#
        )?;
        writeln!(out, r#"<rect width="100%" height="100%" fill="white"/>"#)?;
        self.heading(out)?;
        write!(out, r##"<path stroke="#b8c0c8" stroke-width="1.5" d=""##)?;
        let mut line =
            |[x1, y1]: Point, [x2, y2]: Point| write!(out, "M{x1:.1} {y1:.1}L{x2:.1} {y2:.1}");
        match links {
            Some(links) => links.pairs().try_for_each(|(a, b)| line(points[a], points[b])),
            None => points.iter().try_for_each(|&point| line(centre, point)),
        }?;
        writeln!(out, r#""/>"#)?;
        self.nodes(&points, out)?;
        writeln!(out, "</svg>")
    }
}

impl Drawing<'_> {
    fn heading(&self, out: &mut Formatter) -> fmt::Result {
        let Plan { transmissions, cost, lower_bound, optimal, ref rounds, .. } = *self.plan;
        let (sent, rounds) =
            (counted(transmissions, "transmission"), counted(rounds.len() as u64, "round"));
        let proof =
            if optimal { "optimal".to_owned() } else { format!("at least {lower_bound} needed") };
        writeln!(
            out,
            r#"<text x="16" y="26" font-size="15">{sent} in {rounds}, cost {} ({proof})</text>"#,
            tidy(cost)
        )?;
        let medium = if self.instance.links.is_none() { " Everyone hears everyone." } else { "" };
        writeln!(
            out,
            r##"<text x="16" y="45" fill="#555">Numbers are transmissions; hollow nodes only listen.{medium}</text>"##
        )
    }

    fn nodes(&self, points: &[Point], out: &mut Formatter) -> fmt::Result {
        let loads = self.plan.loads(self.instance);
        let heaviest = loads.iter().copied().fold(1, u64::max) as f64;
        let radius = |load| {
            if load == 0 { IDLE_RADIUS } else { 11.0 + 9.0 * (load as f64 / heaviest).sqrt() }
        };
        writeln!(out, r#"<g text-anchor="middle">"#)?;
        for ((&[x, y], &load), id) in points.iter().zip(&loads).zip(&self.instance.ids) {
            let id = printable(id).replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;");
            let (r, fill) = (radius(load), if load == 0 { "white" } else { "#ffd38a" });
            write!(
                out,
                r##"<g transform="translate({x:.1} {y:.1})"><title>{id} sends {load}</title>"##
            )?;
            write!(out, r##"<circle r="{r:.1}" fill="{fill}" stroke="#6b5a3a"/>"##)?;
            if load > 0 {
                write!(out, r#"<text y="4" font-weight="bold">{load}</text>"#)?;
            }
            writeln!(
                out,
                r##"<text y="{:.1}" fill="#333" stroke="white" stroke-width="3" paint-order="stroke">{id}</text></g>"##,
                r + 13.0
            )?;
        }
        writeln!(out, "</g>")
    }
}
