import SwiftUI

/// The system's number pad is too small for gloves.
struct PinPad: View {
  let title: String
  let submit: @MainActor (String) -> Void
  @State private var pin = ""

  var body: some View {
    VStack(spacing: 12) {
      Text(title).font(.title.bold())
      Text(pin.isEmpty ? " " : String(repeating: "●", count: pin.count))
        .accessibilityLabel("\(pin.count) digits entered")
      LazyVGrid(columns: Array(repeating: GridItem(.flexible(), spacing: 12), count: 3), spacing: 12) {
        ForEach(1..<10) { digit in
          Button(String(digit)) { pin += String(digit) }
        }
        Button("Clear") { pin = "" }
        Button("0") { pin += "0" }
        Button("OK") {
          submit(pin)
          pin = ""
        }
        .disabled(pin.isEmpty)
      }
    }
  }
}
