// The app's strings in English.

import { duration } from "./duration.js";

/**
 * By the code of a reason from the agent or the hub. For any other code, the reason's own message is shown.
 */
const reasons: Record<string, string> = {
  already_enrolled: "This phone is enrolled already, so the link was not used.",
  unreachable: "No connection to the hub. Nothing is lost; try again when you have a signal.",
  storage_full: "This phone's storage is full. Free some space and try again. Earlier work is safe.",
  device_revoked: "This phone has been revoked. It hands in its work, and then erases itself.",
  device_wiped: "This phone was revoked. It has handed in its work and erased itself.",
  lease_over: "This phone has been offline for too long. Find a signal to carry on. Your work is kept.",
};

const holds: Record<string, string> = {
  device_revoked: "The phone was revoked before this arrived.",
  device_forgotten: "The hub was restored to a time before this phone was enrolled.",
  recovered: "It was recovered after the phone lost its keys.",
  forked_chain: "The phone's storage was restored or copied.",
  broken_chain: "An earlier capture from this phone is missing.",
  lease_invalid: "Its author could not be proven.",
  outside_lease: "It was made after the offline time had run out.",
  time_uncertain: "It arrived after the offline time had run out.",
  author_disabled: "Its author's account was disabled.",
  author_without_grant: "Its author lost access at this plant.",
  refused_by_policy: "The app's rules do not allow this capture.",
  attachment_lost: "Its photo was damaged or lost on the phone.",
  attachment_infected: "Its photo failed the virus scan.",
};

export const en = {
  otherLanguage: "Melayu",
  online: "Online",
  offline: "Offline",
  connecting: "Connecting",
  duration: (seconds: number) =>
    duration(seconds, (count, unit) => `${count} ${(["d", "h", "min"] as const)[unit]}`),
  offlineFor: (time: string) => `Can stay offline ${time}`,
  noTimeLeft: "No offline time left",
  back: "Back",
  cancel: "Cancel",
  tryAgain: "Try again",
  understood: "I understand",
  failed: "Something went wrong.",
  needsSignal: "This needs a signal. Try again when you have one.",

  install: "Install the app",
  update: "Update now",
  updateReady: "A new version is ready. Your work is kept.",
  notKept: "The app is not stored on this phone yet, so it will not open without a signal.",
  storageAtRisk: "The browser may clear unsent work",
  storageAdvice:
    "It has not agreed to keep this app's data when the phone runs short of space. Install the app, keep some space free, and find a signal when you can.",
  askAgain: "Ask the browser again",
  losses: {
    storage_cleared: (count: number) =>
      count > 0
        ? `The browser cleared this app's data. Unsent captures lost: ${count}. Tell your Plant Head.`
        : "The browser cleared this app's data. Everything had been sent, as far as is known.",
    capture_damaged: () => "A capture was damaged on this phone and cannot be sent. Tell your Plant Head.",
    documents_damaged: (count: number) =>
      `Damaged documents: ${count}. They are fetched again at the next sync.`,
  },

  enrolTitle: "Enrol this phone",
  askForLink: "Ask your Plant Head for this phone's QR code or link.",
  linkOpened: "This link works once. Use it on the phone that will go into the field.",
  installFirst:
    "On an iPhone, first choose Share, then Add to Home Screen. Open the app from there, and scan or paste the link.",
  scan: "Scan the QR code",
  cameraView: "Point the camera at the QR code",
  noCamera: "The camera cannot be used. Allow it in the browser's settings, or paste the link.",
  pasteLink: "Or paste the link",
  copyLink: "Copy the link",
  otherLink: "Use another link",
  enrolThis: "Enrol",
  enrolled: "This phone is enrolled.",
  otherHub: (hub: string) => `That link is for another hub, ${hub}. Open it with the phone's camera.`,

  signIn: "Sign in",
  signInAt: (plant: string) => `This phone belongs to the plant “${plant}”. Sign in with your work account.`,
  signingIn: "Signing in",
  signInAgain: "Sign in again",
  whoIsWorking: "Who is working?",
  someoneElse: "Sign in as someone else",
  notMe: "Change operator",
  connectTitle: "Connect to carry on",
  revokedTitle: "Phone revoked",
  keysLockedTitle: "Phone locked",
  startOver: "Enrol again",
  startOverQuestion: "You will need a new link. Unsent work goes to a reviewer, and drafts are lost.",

  enterPin: "Enter your PIN",
  unlock: "Unlock",
  forgotPin: "I forgot my PIN",
  wrongPin: (left: number) =>
    left > 0 ? `Wrong PIN. Tries left: ${left}.` : "Too many wrong PINs. Sign in again; your work is safe.",
  choosePin: "Choose a PIN",
  changePin: "Change PIN",
  pinPurpose: "With a PIN you can take the phone back without a signal.",
  pinRule: (least: number) => `Use at least ${least} digits.`,
  newPin: "New PIN",
  repeatPin: "The same again",
  pinsDiffer: "The two PINs differ.",
  savePin: "Save PIN",
  pinSaved: "Your PIN is saved.",

  work: "Work",
  workOrders: "Work orders",
  noForms: "No forms have reached this phone yet.",
  noOrders: "You have no work orders.",
  urgent: "Urgent",
  draft: "Draft",
  cannotShow: (name: string) => `${name} cannot be shown. Tell IT.`,
  notHere: "This form or work order is not on this phone.",

  optional: "optional",
  missing: {
    number: "Enter a number.",
    choice: "Choose one.",
    note: "Write a few words.",
    photo: "Take a photo.",
    location: "Add the location.",
  },
  notANumber: "Enter a number, such as 12.5 or 12,5.",
  whichNumber: "Which do you mean?",
  atLeast: (least: number) => `It must be at least ${least}.`,
  atMost: (most: number) => `It must be at most ${most}.`,
  decimals: (most: number) =>
    most > 0 ? `Use at most ${most} decimal ${most > 1 ? "places" : "place"}.` : "Use a whole number.",
  changeSign: "Change the sign",
  takePhoto: "Take a photo",
  retake: "Retake",
  remove: "Remove",
  notAPhoto: "That file is not a photo that this phone can read.",
  locate: "Add my location",
  locateAgain: "Update",
  locating: "Finding your location…",
  locationRefused: "Location is not allowed. Allow it in the browser's settings.",
  noLocation: "No location was found. Move into the open and try again.",
  submit: "Submit",
  refusals: {
    role: "Your role does not allow this.",
    policy: "The app's rules do not allow this.",
    undecidable: "The app's rules cannot be checked for this form.",
  },
  willBeHeld: "You can still save it. It will be held for review.",
  saveForReview: "Save for review",
  saved: "Saved on this phone. It is sent as soon as there is a signal.",
  draftSaved: "Draft saved",
  draftNotSaved: "The draft could not be saved. Keep this page open, and free some space.",
  discard: "Discard draft",
  discardQuestion: "What you have entered will be lost.",

  queue: "Queue",
  allSent: "Everything has been sent.",
  unsentKept: (count: number) => `${count} waiting to be sent, kept on this phone.`,
  lastContact: (when: string) => `Last contact: ${when}`,
  syncNow: "Sync now",
  syncing: "Syncing…",
  showMore: "Show more",
  earlierCapture: "Earlier capture",
  heldOutlook: "A reviewer will decide.",
  states: {
    queued: "Queued",
    incomplete: "Sending photo",
    delivered: "Delivered",
    held: "Held",
    discarded: "Discarded",
    stranded: "Other hub",
    unreadable: "Damaged",
  },

  shift: "Shift",
  plant: "Plant",
  staysYours: "Unsent work stays under its author's name, and is sent whoever has the phone.",
  handOver: "Hand over the shift",
  signOut: "Sign out",
  signOutQuestion: "This signs you out. You will need a signal to sign in again.",

  reasons,
  holds,
};

export type Strings = typeof en;
