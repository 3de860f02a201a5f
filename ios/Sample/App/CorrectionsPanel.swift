import Fieldpass
import SwiftUI

/// What reviewers have said, the operator's last readings, and a form to correct one.
struct CorrectionsPanel: View {
  let model: MetersModel
  @State private var chosen: String?
  @State private var pressure = ""
  @State private var reason = ""

  var body: some View {
    if let chosen {
      Text("Correct the reading").font(.largeTitle.bold())
      GloveField(title: "Right pressure in kPa", text: $pressure).keyboardType(.decimalPad)
      GloveField(title: "Reason", text: $reason)
      Button("Save the correction") {
        Task { if await model.amend(chosen, pressure: pressure, reason: reason) { choose(nil) } }
      }
      Button("Withdraw the reading") { Task { if await model.withdraw(chosen, reason: reason) { choose(nil) } } }
      Button("Cancel") { choose(nil) }
    } else {
      ForEach(model.notes, id: \.id) { note in
        let comment = note.review.comment ?? ""
        if note.needsAction {
          Button("\(note.review.by) sent a reading back: \(comment)") { choose(note.id) }
        } else {
          Text(verbatim: "\(note.review.by) discarded a reading: \(comment)")
        }
      }
      ForEach(model.correctable, id: \.id) { capture in
        if let reading = try? capture.decode(Reading.self) {
          Button("Correct \(reading.meter), \(reading.kilopascals.formatted()) kPa") { choose(capture.id) }
        }
      }
    }
  }

  private func choose(_ id: String?) {
    chosen = id
    pressure = ""
    reason = ""
  }
}
