// The app's strings in Malay.

import type { Strings } from "./en.js";
import { duration } from "./duration.js";

const NO_ACCESS = "Anda tiada akses kepada aplikasi ini. Hubungi IT.";
const WRONG_ACCOUNT = "Akaun ini tidak dapat disahkan. Gunakan akaun kerja anda, atau hubungi IT.";
const SIGN_IN_ENDED = "Log masuk ini telah tamat. Sila log masuk semula.";
const TOO_MANY_PINS = "Terlalu banyak PIN yang salah. Log masuk semula; kerja anda selamat.";

const reasons = {
  already_enrolled: "Telefon ini sudah berdaftar, jadi pautan itu tidak digunakan.",
  unreachable: "Tiada sambungan ke hab. Tiada apa-apa yang hilang; cuba lagi apabila ada isyarat.",
  storage_full: "Storan telefon ini penuh. Kosongkan sedikit ruang dan cuba lagi. Kerja terdahulu selamat.",
  device_revoked:
    "Akses telefon ini telah dibatalkan. Ia akan menghantar kerjanya, kemudian memadam datanya.",
  device_wiped: "Akses telefon ini telah dibatalkan. Kerjanya telah dihantar dan datanya telah dipadam.",
  lease_over: "Telefon ini terlalu lama di luar talian. Cari isyarat untuk meneruskan. Kerja anda disimpan.",
  keys_gone: "Kunci telefon ini telah hilang. Daftarkannya semula; kerja yang belum dihantar akan disemak.",
  keys_locked:
    "Pelayar tidak dapat menggunakan kunci telefon ini buat masa ini. Buka kunci telefon dan cuba lagi.",
  unsupported: "Pelayar ini terlalu lama untuk Fieldpass. Kemas kini pelayar anda.",
  outdated: "Versi aplikasi yang lebih baharu telah dipasang. Muat semula halaman ini.",
  invalid_link: "Pautan ini tidak sah atau tidak lengkap. Salin keseluruhan pautan, atau minta yang baharu.",
  link_used: "Pautan ini telah digunakan. Minta pautan baharu daripada Ketua Loji.",
  link_expired: "Pautan ini telah tamat tempoh. Minta pautan baharu daripada Ketua Loji.",
  upload_closed: "Had penghantaran telefon ini telah dicapai. Minta Ketua Loji melanjutkannya.",
  signed_out: "Sila log masuk dahulu.",
  enter_pin: "Masukkan PIN anda untuk meneruskan.",
  sign_in_for_pin: "Aplikasi ini memerlukan PIN. Log masuk semula, kemudian pilih PIN.",
  too_many_pins: TOO_MANY_PINS,
  too_many_operators: "Terlalu ramai operator telah log masuk pada telefon ini. Log keluar seorang dahulu.",
  taken_over: "Operator lain telah mengambil alih telefon ini.",
  not_awaited: SIGN_IN_ENDED,
  sign_in_ended: SIGN_IN_ENDED,
  unknown_sign_in: SIGN_IN_ENDED,
  too_large: "Laporan ini terlalu besar. Pendekkan catatan anda.",
  refused_by_policy: "Aplikasi ini tidak menerima laporan atau foto jenis ini. Hubungi IT.",
  not_registered: "Akaun ini belum didaftarkan. Hubungi IT.",
  account_disabled: "Akaun anda telah dinyahaktifkan. Hubungi IT.",
  identity_unconfirmed: WRONG_ACCOUNT,
  identity_mismatch: WRONG_ACCOUNT,
  wrong_provider: WRONG_ACCOUNT,
  provider_not_allowed: WRONG_ACCOUNT,
  no_grant: NO_ACCESS,
  data_tier_exceeded: NO_ACCESS,
  app_inactive: "Aplikasi ini telah dimatikan. Hubungi IT.",
  mfa_required: "Log masuk semula dengan pengesahan dua langkah.",
  terms_required: "Terdapat terma baharu. Log masuk semula untuk menerimanya.",
  device_not_enrolled: "Telefon ini tidak berdaftar di hab. Hubungi Ketua Loji.",
  wrong_plant: "Telefon ini milik loji lain. Gunakan telefon dari loji anda.",
};

const holds = {
  device_revoked: "Akses telefon dibatalkan sebelum rekod ini sampai.",
  device_forgotten: "Hab telah dipulihkan ke masa sebelum telefon ini didaftarkan.",
  recovered: "Rekod ini dipulihkan selepas kunci telefon hilang.",
  forked_chain: "Storan telefon telah dipulihkan atau disalin.",
  broken_chain: "Satu rekod terdahulu daripada telefon ini hilang.",
  lease_invalid: "Pembuat rekod ini tidak dapat disahkan.",
  outside_lease: "Rekod ini dibuat selepas tempoh luar talian tamat.",
  time_uncertain: "Rekod ini sampai selepas tempoh luar talian tamat.",
  author_disabled: "Akaun pembuatnya telah dinyahaktifkan.",
  author_without_grant: "Pembuatnya tidak lagi mempunyai akses di loji ini.",
  refused_by_policy: "Peraturan aplikasi tidak membenarkan rekod ini.",
  attachment_lost: "Fotonya rosak atau hilang dalam telefon.",
  attachment_infected: "Fotonya gagal imbasan virus.",
};

export const ms: Strings = {
  otherLanguage: "English",
  online: "Dalam talian",
  offline: "Luar talian",
  connecting: "Menyambung",
  duration: (seconds) =>
    duration(seconds, (count, unit) => `${count} ${(["hari", "jam", "minit"] as const)[unit]}`),
  offlineFor: (time) => `Baki luar talian ${time}`,
  noTimeLeft: "Tempoh luar talian tamat",
  back: "Kembali",
  cancel: "Batal",
  tryAgain: "Cuba lagi",
  understood: "Saya faham",
  failed: "Berlaku ralat.",
  needsSignal: "Langkah ini memerlukan isyarat. Cuba lagi apabila ada isyarat.",

  install: "Pasang aplikasi",
  update: "Kemas kini sekarang",
  updateReady: "Versi baharu sudah sedia. Kerja anda disimpan.",
  notKept: "Aplikasi belum disimpan dalam telefon ini, jadi ia tidak dapat dibuka tanpa isyarat.",
  storageAtRisk: "Kerja belum dihantar mungkin dipadam",
  storageAdvice:
    "Pelayar belum bersetuju untuk menyimpan data aplikasi ini apabila ruang telefon hampir penuh. Pasang aplikasi, pastikan ada ruang kosong, dan cari isyarat apabila boleh.",
  askAgain: "Minta pelayar sekali lagi",
  losses: {
    storage_cleared: (count) =>
      count > 0
        ? `Pelayar telah memadam data aplikasi ini. Rekod belum dihantar yang hilang: ${count}. Maklumkan Ketua Loji.`
        : "Pelayar telah memadam data aplikasi ini. Setakat yang diketahui, semua rekod telah dihantar.",
    capture_damaged: () =>
      "Satu rekod rosak dalam telefon ini dan tidak dapat dihantar. Maklumkan Ketua Loji.",
    documents_damaged: (count) => `Dokumen rosak: ${count}. Ia akan dimuat turun semula apabila ada isyarat.`,
  },

  enrolTitle: "Daftarkan telefon ini",
  askForLink: "Minta kod QR atau pautan untuk telefon ini daripada Ketua Loji.",
  linkOpened:
    "Pautan ini hanya boleh digunakan sekali. Gunakannya pada telefon yang akan dibawa ke lapangan.",
  installFirst:
    "Pada iPhone, pilih Kongsi, kemudian Tambah ke Skrin Utama. Buka aplikasi dari situ, lalu imbas atau tampal pautan.",
  scan: "Imbas kod QR",
  cameraView: "Halakan kamera ke kod QR",
  noCamera: "Kamera tidak dapat digunakan. Benarkannya dalam tetapan pelayar, atau tampal pautan.",
  pasteLink: "Atau tampal pautan",
  copyLink: "Salin pautan",
  otherLink: "Guna pautan lain",
  enrolThis: "Daftar",
  enrolled: "Telefon ini telah didaftarkan.",
  otherHub: (hub) => `Pautan itu untuk hab lain, ${hub}. Bukanya dengan kamera telefon.`,

  signIn: "Log masuk",
  signInAt: (plant) => `Telefon ini milik loji “${plant}”. Log masuk dengan akaun kerja anda.`,
  signingIn: "Sedang log masuk",
  signInAgain: "Log masuk semula",
  whoIsWorking: "Siapa yang bertugas?",
  someoneElse: "Log masuk sebagai orang lain",
  notMe: "Tukar operator",
  connectTitle: "Sambung untuk meneruskan",
  revokedTitle: "Akses telefon dibatalkan",
  keysLockedTitle: "Telefon dikunci",
  startOver: "Daftar semula",
  startOverQuestion:
    "Anda memerlukan pautan baharu. Kerja yang belum dihantar akan disemak, dan draf akan hilang.",

  enterPin: "Masukkan PIN anda",
  unlock: "Buka kunci",
  forgotPin: "Saya terlupa PIN",
  wrongPin: (left) => (left > 0 ? `PIN salah. Baki cubaan: ${left}.` : TOO_MANY_PINS),
  choosePin: "Pilih PIN",
  changePin: "Tukar PIN",
  pinPurpose: "Dengan PIN, anda boleh mengambil semula telefon ini tanpa isyarat.",
  pinRule: (least) => `Gunakan sekurang-kurangnya ${least} digit.`,
  newPin: "PIN baharu",
  repeatPin: "Ulang PIN",
  pinsDiffer: "Kedua-dua PIN tidak sama.",
  savePin: "Simpan PIN",
  pinSaved: "PIN anda telah disimpan.",

  work: "Kerja",
  workOrders: "Arahan kerja",
  noForms: "Belum ada borang dalam telefon ini.",
  noOrders: "Anda tiada arahan kerja.",
  urgent: "Segera",
  draft: "Draf",
  cannotShow: (name) => `${name} tidak dapat dipaparkan. Maklumkan IT.`,
  notHere: "Borang atau arahan kerja ini tiada dalam telefon ini.",

  optional: "pilihan",
  missing: {
    number: "Masukkan nombor.",
    choice: "Pilih satu.",
    note: "Tulis catatan ringkas.",
    photo: "Ambil foto.",
    location: "Tambah lokasi.",
  },
  notANumber: "Masukkan nombor, contohnya 12.5 atau 12,5.",
  whichNumber: "Yang manakah maksud anda?",
  atLeast: (least) => `Nilainya mesti sekurang-kurangnya ${least}.`,
  atMost: (most) => `Nilainya tidak boleh melebihi ${most}.`,
  decimals: (most) =>
    most > 0 ? `Gunakan paling banyak ${most} tempat perpuluhan.` : "Gunakan nombor bulat.",
  changeSign: "Tukar tanda",
  takePhoto: "Ambil foto",
  retake: "Ambil semula",
  remove: "Buang",
  notAPhoto: "Fail itu bukan foto yang dapat dibaca oleh telefon ini.",
  locate: "Tambah lokasi saya",
  locateAgain: "Kemas kini",
  locating: "Sedang mencari lokasi anda…",
  locationRefused: "Lokasi tidak dibenarkan. Benarkannya dalam tetapan pelayar.",
  noLocation: "Lokasi tidak ditemui. Pergi ke kawasan lapang dan cuba lagi.",
  submit: "Hantar",
  refusals: {
    role: "Peranan anda tidak membenarkan ini.",
    policy: "Peraturan aplikasi tidak membenarkan ini.",
    undecidable: "Peraturan aplikasi tidak dapat disemak untuk borang ini.",
  },
  willBeHeld: "Anda masih boleh menyimpannya. Ia akan ditahan untuk semakan.",
  saveForReview: "Simpan untuk semakan",
  saved: "Disimpan dalam telefon ini. Ia dihantar sebaik sahaja ada isyarat.",
  draftSaved: "Draf disimpan",
  draftNotSaved: "Draf tidak dapat disimpan. Biarkan halaman ini terbuka, dan kosongkan sedikit ruang.",
  discard: "Buang draf",
  discardQuestion: "Apa yang telah anda isi akan hilang.",

  queue: "Giliran",
  allSent: "Semua telah dihantar.",
  unsentKept: (count) => `${count} menunggu untuk dihantar, disimpan dalam telefon ini.`,
  lastContact: (when) => `Sambungan terakhir: ${when}`,
  syncNow: "Segerakkan sekarang",
  syncing: "Sedang menyegerak…",
  showMore: "Tunjukkan lagi",
  earlierCapture: "Rekod terdahulu",
  heldOutlook: "Penyemak akan membuat keputusan.",
  states: {
    queued: "Menunggu",
    incomplete: "Menghantar foto",
    delivered: "Diterima",
    held: "Ditahan",
    discarded: "Ditolak",
    stranded: "Hab lain",
    unreadable: "Rosak",
  },

  shift: "Syif",
  plant: "Loji",
  staysYours:
    "Kerja yang belum dihantar kekal atas nama pembuatnya, dan dihantar tanpa mengira siapa memegang telefon.",
  handOver: "Serah syif",
  signOut: "Log keluar",
  signOutQuestion: "Anda akan dilog keluar. Isyarat diperlukan untuk log masuk semula.",

  reasons,
  holds,
};
