// What people are shown in the place of the codes that runs store.
import { _ } from "./words.js";

export const VIEWS = {
  monitor: _("Monitor"), indicators: _("Indicators"), doubts: _("Doubts"), map: _("Map"), review: _("Review"),
  correct: _("Correct"), audit: _("Audit"), inputs: _("Inputs"),
};

const NAMES = {
  running: _("running"), published: _("published"), held: _("held"), failed: _("failed"), cancelled: _("cancelled"),
  latest: _("latest"), open: _("open"), accepted: _("accepted"), rejected: _("rejected"), checked: _("checked"),
  "can't tell": _("can't tell"), "to check": _("to check"),
  applied: _("applied"), "no longer needed": _("no longer needed"), "out of view": _("out of view"), unmatched: _("unmatched"),
  gained: _("gained"), lost: _("lost"), widened: _("widened"), narrowed: _("narrowed"), reclassed: _("reclassed"),
  renamed: _("renamed"), moved: _("moved"), restored: _("brought back"), split: _("split"), drawn: _("drawn"),
  traced: _("traced"), right_of_way: _("right of way"), width: _("width"), class: _("class"),
  osm: _("OpenStreetMap"), file: _("the given map"), detected: _("a second source"),
  area: _("area"), street: _("street"), place: _("place"),
  places: _("places"), buildings: _("buildings"), people: _("people"), hectares: _("hectares"),
};
export const named = (code) => (Object.hasOwn(NAMES, code) ? NAMES[code] : _(code));

const ASSUMED = {
  neighbours: _("the streets that continue it"), survey: _("a survey"), reviewer: _("a reviewer"),
  earlier_imagery: _("earlier imagery"), lanes: _("its lanes, assumed"), tag: _("its tag, assumed"),
  class: _("its class, assumed"), second_map: _("the second map, assumed"),
};
export const widthSource = (code) => code && (ASSUMED[code] ?? _("measured on the imagery"));
export const corrections = (words) => words?.split(",").map(named).join(", ");

export const CLASSES = {
  road: _("road of unknown class"), residential: _("residential"), living_street: _("living street"),
  unclassified: _("unclassified"), tertiary: _("tertiary"), secondary: _("secondary"), primary: _("primary"),
  trunk: _("trunk"), motorway: _("motorway"), service: _("service"), track: _("track"), pedestrian: _("pedestrian"),
  footway: _("footway"), path: _("path"),
};
export const className = (code) => code && (Object.hasOwn(CLASSES, code) ? CLASSES[code] : code.replaceAll("_", " "));
