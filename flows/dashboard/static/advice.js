// What to do about a doubt or a warning, as links to the screens that do it.
import { el } from "./dom.js";
import { VIEWS } from "./names.js";
import { _ } from "./words.js";

const REMEDIES = {
  audit: [_("Check a sample of plots."), "audit"],
  review: [_("Accept or reject the proposed roads."), "review"],
  correct: [_("Draw, join or remove streets where they are wrong."), "correct"],
  witness: [_("Add imagery or a second map."), "inputs"],
  sources: [_("Give newer or more complete sources."), "inputs"],
  settlement: [_("Add buildings, a population raster or an urban extent."), "inputs"],
  parcels: [_("Add parcels, or check the ones that were given."), "inputs"],
  walls: [_("Give streets their right of way."), "correct"],
  lanes: [_("If alleys and paths are the streets here, say so."), "inputs"],
  areas: [_("Give another boundary."), "inputs"],
};
const DOUBTS = {
  one_source: [_("One source"), "witness", "audit"],
  streets_not_seen: [_("Streets not confirmed"), "audit"],
  roads_not_reviewed: [_("Roads not reviewed"), "review"],
  map_copied: [_("Map copied"), "witness", "audit"],
  junctions_not_seen: [_("Junctions not confirmed"), "review", "audit"],
  streets_not_counted: [_("Streets not counted"), "review", "correct", "audit"],
  junctions_not_counted: [_("Junctions not counted"), "correct", "audit"],
  sources_disagree: [_("Sources disagree"), "sources"],
  classes_left_out: [_("Classes left out"), "lanes", "correct"],
  ends_not_joined: [_("Ends not joined"), "correct"],
  lines_doubled: [_("Lines doubled"), "correct"],
  few_junctions: [_("Few junctions"), "sources"],
  buildings_far_from_streets: [_("Buildings far from streets"), "correct", "witness"],
  people_far_from_streets: [_("People far from streets"), "correct", "witness"],
  ground_obscured: [_("Ground obscured"), "sources", "audit"],
  open_country: [_("Open country"), "settlement"],
  right_of_way_implausible: [_("Right of way implausible"), "parcels", "walls"],
  model_unsure: [null, "witness", "audit"],
  extent_unknown: [null, "settlement"],
  buildings_missing: [null, "settlement"],
  land_allowance: [null, "parcels", "walls"],
  parcels_disagree: [null, "parcels", "correct"],
  small_area: [null, "areas"],
  no_urban_land: [null, "settlement"],
  audit_disagrees: [null, "correct"],
  estimate_imprecise: [null, "audit"],
  audit_out_of_date: [null, "audit"],
};

export const titleOf = (code) => DOUBTS[code]?.[0] ?? code.replaceAll("_", " ");
const link = (view) => el("a", { href: `#${view}` }, VIEWS[view]);

// Only what can be done from this page is offered: nothing is sent to Review while no change is open.
export function advice(codes, { read_only, runs_jobs, attention }) {
  const can = { inputs: runs_jobs, review: attention.some((matter) => matter.view === "review") };
  const names = new Set((codes ?? "").split(" ").filter(Boolean).flatMap((code) => DOUBTS[code]?.slice(1) ?? ["sources"]));
  const remedies = [...names].map((name) => REMEDIES[name]).filter(([, view]) => can[view] ?? true);
  return !read_only && remedies.length > 0 && el("ul", { class: "advice quiet" }, remedies.map(([text, view]) => el("li", {}, `${text} `, link(view))));
}

const OPTIONS = {
  "--imagery": _("the imagery"), "--osm": _("the street map"), "--roads": _("the street map"), "--areas": _("the boundary"),
  "--second-map": _("a second map"), "--bbox": _("the edges"), "--table": _("the population table"),
  "--buildings": _("buildings"), "--population": _("a population raster"), "--parcels": _("parcels"), "--water": _("water"),
  "--urban-extent": _("the urban extent"), "--imagery-date": _("the imagery's date"), "--map-extent": _("the map's extent"),
  "--crs": _("the CRS"), "--bands": _("the bands"), "--pixel-size": _("the pixel size"),
};
const ASKED_FOR = /((?<![\w-])--(?:set \S+=\S*\w|[a-z]+(?:-[a-z]+)*)|\b(?:columns|rasters|settlements)\.[a-z_]+|indicators\.street_classes)/;

// A run's own messages are written for the command line. Each option that the form has too becomes a link to it.
export function withLinks(text, href = "#inputs") {
  return text.split(ASKED_FOR).map((part, index) => {
    const setting = /^(?:--set )?\w+\.([a-z_]+)/.exec(part)?.[1].replaceAll("_", " ");
    const name = index % 2 && (OPTIONS[part] ?? (setting && _("the answer on “{0}”", setting)));
    return name ? el(href ? "a" : "b", { href }, name) : part;
  });
}
